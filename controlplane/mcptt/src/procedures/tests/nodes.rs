//! The same histories in a cluster, whose media nodes join, die, drain and lose touch.

use super::*;

impl Rig {
    fn holdings(&self, node: NodeId) -> Holdings {
        let calls = self.media.iter().filter(|((own, _), _)| *own == node);
        calls.map(|((_, call), (_, legs))| (*call, legs.clone())).collect()
    }

    fn relink(&mut self, node: NodeId) {
        self.deaf.remove(&node);
        self.system.reconcile(node, &self.holdings(node), &BTreeSet::new());
        self.system.open_node(node, true);
        self.effects();
    }

    /// The floor's worker reports that this branch does not answer.
    fn cut_off(&mut self, part: CallId) {
        let call = self.system.root_of(part);
        let branch = self.system.calls[&call].branches.iter().find(|own| own.part.id == part);
        let what = Happening::Unreachable(branch.unwrap().ends[0].leg);
        self.system.media_event(Event { call, what });
        self.effects();
        assert!(self.system.part(part).is_none(), "the branch is still there");
    }

    fn stir_nodes(&mut self, rng: &mut fastrand::Rng) {
        let node = NodeId(rng.u64(..3));
        match rng.u8(..12) {
            0 if self.system.node(node).is_none() => {
                self.add_node(node);
                self.relink(node)
            }
            0 | 1 if self.system.node(node).is_some() => self.relink(node),
            2 => {
                self.deaf.insert(node);
                self.system.open_node(node, false);
            }
            3 | 4 => {
                self.system.open_node(node, false);
                let haste = rng.choice([
                    MigrationMode::BetweenBursts,
                    MigrationMode::Immediate,
                    MigrationMode::NodeLost,
                    MigrationMode::LastAttempt,
                ]);
                self.system.evacuate(node, haste.unwrap(), rng.usize(1..9));
                self.effects();
                self.system.remove_node(node);
            }
            5 => {
                self.system.roots.keys().min().copied().into_iter().for_each(|id| self.cut_off(id))
            }
            _ => {
                if let Some(session) =
                    self.moved.pop_first().filter(|&leg| self.system.is_unsettled(leg))
                {
                    self.system.settled(session, |system| {
                        system.answered(session, terms(rng.u8(1..9)), None)
                    });
                }
            }
        }
    }

    /// A node that is in touch has exactly what it should, so reconciling it changes nothing.
    fn assert_in_step(&mut self, node: NodeId, seed: u64) {
        let (before, unsettled) = (self.holdings(node), self.system.unsettled.clone());
        self.system.reconcile(node, &before, &BTreeSet::new());
        self.effects();
        assert_eq!(
            (self.holdings(node), &self.system.unsettled),
            (before, &unsettled),
            "seed {seed}"
        );
        assert!(unsettled.iter().all(|session| self.moved.contains(session)), "seed {seed}");
        for (id, call) in &self.system.calls {
            let legs_in =
                |part| call.legs.values().filter(|leg| self.system.legs[leg].part == part).count();
            assert!(call.parts(*id).all(|(part, legs)| legs == legs_in(part)), "seed {seed}");
            assert_eq!(
                call.parts(*id).map(|(_, legs)| legs).sum::<usize>(),
                call.legs.len(),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_partner_joins_a_call_whose_worker_has_no_room_for_members() {
    let mut rig = Rig::spreading(4, 3, Some(9));
    let (group, partner) = (rig.group("shared").unwrap(), PartnerKey(1));
    let shared = [rig.system.directory.group(group).id.clone()];
    for client in rig.sign_in::<2>() {
        rig.system.set_affiliations(client, &[client], &shared).unwrap();
    }
    let (call, _) = rig.pair("shared");
    assert_eq!(rig.system.room.leg_room(rig.system.calls[&call].worker), 0);
    rig.system.partner_up(partner);
    let guest = Id::try_from("sip:b@z".to_string()).unwrap();
    let guest = rig.system.guest(partner, Some(&guest), Some(group)).unwrap();
    rig.system.set_affiliations(guest, &[guest], &shared).unwrap();
    let leg = rig.system.leg_in(group, rig.system.carrier_of(guest)).expect("an invitation");
    rig.system.answered(leg, terms(10), None);
    rig.effects();
    assert!(rig.holdings(NodeId::OWN)[&call].contains_key(&leg));
}

#[test]
fn nodes_stay_in_step_through_any_history_and_nothing_is_left_behind() {
    let (mut moves, mut branches) = (0, 0);
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::spreading(rng.usize(2..6), rng.usize(4..20), Some(rng.usize(1..4)));
        rig.add_node(NodeId(1));
        for _ in 0..400 {
            if rng.u8(..4) == 0 {
                rig.stir_nodes(&mut rng)
            } else {
                _ = rig.stir(&mut rng)
            }
            rig.system.advance(rig.system.now);
            rig.effects();
            rig.assert_consistent();
            let node = NodeId(rng.u64(..3));
            if !rig.deaf.contains(&node) && rng.u8(..4) == 0 {
                rig.assert_in_step(node, seed);
            }
            (moves, branches) =
                (moves + rig.system.unsettled.len(), branches + rig.system.roots.len());
        }
        (0..3).for_each(|node| rig.relink(NodeId(node)));
        rig.assert_nothing_stays(seed);
    }
    assert!(
        moves > 3000 && branches > 3000,
        "too little happened to show anything: {moves}, {branches}"
    );
}
