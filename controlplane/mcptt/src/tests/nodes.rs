//! Random histories in a cluster, whose media nodes join, die, drain and lose touch.

use super::*;

impl Rig {
    fn holdings(&self, node: NodeId) -> Holdings {
        let calls = self.media.iter().filter(|((own, _), _)| *own == node);
        calls.map(|((_, call), (_, legs))| (*call, legs.clone())).collect()
    }

    fn relink(&mut self, node: NodeId) {
        self.effects();
        self.deaf.remove(&node);
        self.system.reconcile(node, self.holdings(node), &BTreeSet::new());
        self.system.open_node(node, true);
        self.effects();
    }

    /// Each branch, with its call and the leg of its trunk at the root.
    fn branches(&self) -> BTreeSet<(CallId, CallId, LegId)> {
        let cx = &self.system.0;
        let of_call = |call| {
            cx.placement.branches(call).iter().map(move |own| (own.segment().id, call, own.trunk()))
        };
        cx.calls.ids().into_iter().flat_map(of_call).collect()
    }

    /// Does the backlog until no leg waits for its turn to be moved.
    fn finish_moves(&mut self) {
        let is_moving =
            |system: &System| system.0.calls.iter().any(|(_, own)| !own.unmoved_legs.is_empty());
        let is_unannounced = |rig: &Self| !rig.system.0.placement.migrating().is_subset(&rig.moved);
        self.effects();
        while (is_moving(&self.system) || is_unannounced(self) || self.system.is_reconciling())
            && (self.system.work(Urgency::Urgent) || self.system.work(Urgency::Routine))
        {
            self.effects();
        }
    }

    fn finish_work(&mut self) {
        self.effects();
        while self.system.work(Urgency::Urgent) || self.system.work(Urgency::Routine) {
            self.effects();
        }
    }

    /// The root's worker reports that a branch does not answer.
    fn cut_off_a_branch(&mut self) {
        let Some((branch, call, trunk)) = self.branches().pop_first() else { return };
        self.system.media_event(Event { call, what: Happening::Unreachable(trunk) });
        self.finish_moves();
        assert!(self.system.view().segment(branch).is_none(), "the branch is still there");
    }

    fn stir_nodes(&mut self, rng: &mut fastrand::Rng) {
        let node = NodeId(rng.u64(..3));
        match rng.u8(..12) {
            0 if self.system.view().node(node).is_none() => {
                self.add_node(node);
                self.relink(node)
            }
            0 | 1 if self.system.view().node(node).is_some() => self.relink(node),
            2 => {
                self.deaf.insert(node);
                self.system.open_node(node, false);
            }
            3 | 4 => {
                self.system.open_node(node, false);
                let mode = rng.choice([
                    MigrationMode::BetweenBursts,
                    MigrationMode::Immediate,
                    MigrationMode::NodeLost,
                    MigrationMode::LastAttempt,
                ]);
                self.system.evacuate(node, mode.unwrap(), rng.usize(1..9));
                self.effects();
                self.system.remove_node(node);
            }
            5 => self.cut_off_a_branch(),
            _ => {
                if let Some(session) =
                    self.moved.pop_first().filter(|&leg| self.system.view().is_migrating(leg))
                {
                    self.system.followed(session, &Answer::new(media(rng.u8(1..9))));
                }
            }
        }
    }

    /// A node that is in touch has exactly what it should, so reconciling it changes nothing.
    fn assert_in_step(&mut self, node: NodeId, seed: u64) {
        self.finish_work();
        let (before, migrating) = (self.holdings(node), self.system.0.placement.migrating());
        self.system.reconcile(node, before.clone(), &BTreeSet::new());
        self.finish_work();
        assert_eq!(
            (self.holdings(node), &self.system.0.placement.migrating()),
            (before, &migrating),
            "seed {seed}"
        );
        assert!(migrating.iter().all(|session| self.moved.contains(session)), "seed {seed}");
        let placement = &self.system.0.placement;
        for (id, call) in self.system.0.calls.iter() {
            let segments =
                Vec::from_iter(call.legs().map(|(_, leg)| placement.segment_of(id, leg)));
            let legs_in = |segment| segments.iter().filter(|&&own| own == segment).count();
            let branches = placement.branches(id);
            assert!(branches.iter().all(|own| own.legs() == legs_in(own.segment())), "seed {seed}");
            let on_branches: usize = branches.iter().map(|own| own.legs()).sum();
            assert_eq!(legs_in(placement.root(id)) + on_branches, segments.len(), "seed {seed}");
        }
    }
}

#[test]
fn a_partner_joins_a_call_whose_worker_has_no_room_for_members() {
    let mut rig = Rig::spreading(4, 3, Some(9));
    let (group, partner) = (rig.group("shared").unwrap(), PartnerKey(1));
    let shared = [rig.system.directory().group(group).id.clone()];
    for client in rig.sign_in::<2>() {
        rig.system.set_affiliations(client, &[client], &shared).unwrap();
    }
    let (call, _) = rig.pair("shared");
    assert_eq!(rig.system.0.planner().free_legs_on(rig.system.0.placement.root(call).worker), 0);
    rig.system.partner_up(partner, PARTNER_HOST, false);
    let partner_user = Id::try_from("sip:b@z".to_string()).unwrap();
    let partner_user = rig.system.partner_user(partner, Some(&partner_user), Some(group)).unwrap();
    rig.system.set_affiliations(partner_user, &[partner_user], &shared).unwrap();
    let trunk = rig.system.directory().trunk_client(partner);
    let leg = rig.system.0.calls.leg_in(group, trunk).expect("an invitation");
    rig.system.answered(leg, &Answer::new(media(10)));
    rig.effects();
    assert!(rig.holdings(NodeId::OWN)[&call].contains_key(&leg));
}

#[test]
fn nodes_stay_in_step_through_any_history_and_nothing_is_left_behind() {
    let (mut moves, mut branches, mut comparisons) = (0, 0, 0);
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::spreading(rng.usize(2..6), rng.usize(4..20), Some(rng.usize(1..4)));
        rig.add_node(NodeId(1));
        rig.slice_finely(seed);
        for _ in 0..400 {
            if rng.u8(..4) == 0 {
                rig.stir_nodes(&mut rng)
            } else {
                _ = rig.stir(&mut rng)
            }
            rig.work_a_little(&mut rng);
            rig.system.advance(rig.system.0.out.now());
            rig.effects();
            rig.assert_consistent();
            comparisons += usize::from(rig.system.is_reconciling());
            let node = NodeId(rng.u64(..3));
            if !rig.deaf.contains(&node) && rng.u8(..8) == 0 {
                rig.assert_in_step(node, seed);
            }
            (moves, branches) =
                (moves + rig.system.0.placement.migrating().len(), branches + rig.branches().len());
        }
        (0..3).for_each(|node| rig.relink(NodeId(node)));
        rig.finish_work();
        rig.assert_nothing_stays(seed);
    }
    assert!(
        moves > 3000 && branches > 3000 && comparisons > 1000,
        "too little happened to show anything: {moves}, {branches}, {comparisons}"
    );
}
