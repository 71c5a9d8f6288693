//! Random histories of every kind of request, from clients and from partners.

use super::*;
use talkplane_dataplane::table::Tier;
use talkplane_directory::catalog::{Catalog, Source};
use talkplane_directory::{Definition, Kind, Origin, Position};

const GROUPS: [&str; 12] = [
    "fire@x",
    "ems@x",
    "chat@x",
    "all@x",
    "staff@x",
    "pattern@x",
    "shared@x",
    "joint@x",
    "team@x",
    "far@y",
    "joint@y",
    "adhoc@y",
];
pub(super) const PEOPLE: [&str; 8] = ["0@x", "1@x", "2@x", "3@x", "4@x", "a@y", "b@y", "c@z"];
const CRITERIA: [&str; 5] = [
    "near 0 0 1km",
    "near caller 1km",
    "tag t0",
    "group sip:chat@x or tag t1",
    "near 0 0 3km and not group sip:ems@x",
];

fn full(name: &str) -> Id {
    Id::try_from(format!("sip:{name}")).unwrap()
}

pub(super) fn some_of(names: &[&str], rng: &mut fastrand::Rng) -> BTreeSet<Id> {
    names.iter().filter(|_| rng.usize(..names.len()) < 2).map(|name| full(name)).collect()
}

fn wanted(rng: &mut fastrand::Rng) -> ParticipantCriteria {
    ParticipantCriteria {
        agency: None,
        criteria: rng
            .choice(CRITERIA)
            .filter(|_| rng.bool())
            .map(|text| Criteria::parse(text).unwrap()),
        listed: some_of(&PEOPLE, rng).into_iter().map(|id| (id, rng.u8(..4) == 0)).collect(),
        removed: some_of(&PEOPLE, rng),
        centre: None,
    }
}

impl Rig {
    /// One of the fixed groups, or an ad hoc group.
    fn any_group(&self, rng: &mut fastrand::Rng) -> GroupKey {
        let ad_hoc = self.system.0.ad_hoc.keys();
        let named = self.system.directory().find_group(full(rng.choice(GROUPS).unwrap()).as_str());
        rng.choice(ad_hoc).filter(|_| rng.u8(..4) == 0).or(named).or(self.group("fire")).unwrap()
    }

    /// One of our clients, or a user of a partner that is there.
    pub(super) fn anyone(&mut self, rng: &mut fastrand::Rng, group: Option<GroupKey>) -> ClientKey {
        let id = full(rng.choice(PEOPLE).unwrap());
        let partner = self
            .system
            .directory()
            .partner_of(&id)
            .filter(|&partner| self.system.view().is_up(partner));
        let partner_user =
            partner.and_then(|partner| self.system.partner_user(partner, Some(&id), group).ok());
        partner_user.unwrap_or_else(|| self.client(rng.usize(..USERS), rng.u64(..2)))
    }

    /// What a partner does of its own accord, or in answer to a question.
    fn stir_partner(&mut self, rng: &mut fastrand::Rng) {
        let (partner, group) = (PartnerKey(rng.usize(..2)), self.any_group(rng));
        let (system, id) = (&mut self.system, full("adhoc@y"));
        match rng.u8(..16) {
            _ if !system.view().is_up(partner) => system.partner_up(partner, PARTNER_HOST, false),
            0 => system.partner_down(partner, rng.bool()),
            1 | 2 => _ = system.host_ad_hoc(partner, &id, wanted(rng), None),
            3 => system.partner_released(partner, &full(rng.choice(GROUPS).unwrap())),
            4..7 => {
                let (id, users) = (
                    system.directory().group(group).id.clone(),
                    Vec::from_iter(some_of(&PEOPLE[5..], rng)),
                );
                _ = system.take_roster(
                    partner,
                    &id,
                    rng.choice([Roster::Whole, Roster::Added, Roster::Removed]).unwrap(),
                    &users,
                );
            }
            _ => {
                for (partner, question) in
                    self.questions.drain(..rng.usize(..=self.questions.len()))
                {
                    let granted = GrantedGroups::from([(full("far@y"), rng.bool())]);
                    let refusal = rng
                        .choice([Refusal::PartnerSilent, Refusal::ByPartner(195)])
                        .filter(|_| rng.u8(..8) == 0);
                    system.partner_answered(partner, &question, refusal.map_or(Ok(granted), Err));
                }
            }
        }
    }

    fn stir_ad_hoc(
        &mut self,
        rng: &mut fastrand::Rng,
        mut request: GroupCallRequest,
        session: LegId,
    ) {
        let (client, system) = (self.client(rng.usize(..USERS), 0), &mut self.system);
        match rng.u8(..8) {
            0..3 => system.locate(client, Position::from_degrees(rng.f64() / 40.0, 0.0)),
            3 => _ = system.modify_ad_hoc(client.user, request.group, wanted(rng)),
            4 => system.leave(session, LeaveReason::Releasing),
            kind => match system.form_ad_hoc(client, wanted(rng), None, rng.bool()) {
                Ok(group) if kind == 5 => {
                    if system.signal(client, group, Indicators::ALERT, None, None).is_ok() {
                        system.share_ad_hoc(group);
                    }
                }
                Ok(group) => {
                    (request.call.client, request.group) = (client, group);
                    let leg = system.call_group(&request).inspect(|_| system.share_ad_hoc(group));
                    self.sessions.extend(leg.ok());
                }
                Err(_) => {}
            },
        }
    }

    /// What an operator does: an action, or a change of a group or a user.
    pub(super) fn stir_operator(&mut self, rng: &mut fastrand::Rng, catalog: &mut Catalog) {
        let (group, user) = (self.any_group(rng), self.client(rng.usize(..USERS), 0).user);
        let call = rng.choice(self.media.keys()).map_or(CallId(0), |(_, call)| *call);
        let (system, tier) =
            (&mut self.system, rng.choice([Tier::Normal, Tier::Emergency]).unwrap());
        let (kind, json) = match rng.u8(..10) {
            0 => return system.end_call(call).map_or((), drop),
            1 => return system.remove_participant(call, user).map_or((), drop),
            2 => return system.revoke_floor(call, None).map_or((), drop),
            3 if rng.bool() => {
                let mut all = Vec::from_iter(system.view().declarations());
                all.sort_by_key(|key| key.number);
                let Some(key) = rng.choice(&all).copied() else { return };
                system.cancel_declaration(key);
                let mut left = Vec::from_iter(system.view().declarations().map(|key| key.number));
                left.push(key.number);
                left.sort_unstable();
                return assert_eq!(left, Vec::from_iter(all.iter().map(|key| key.number)));
            }
            3 => return system.cancel_emergency(group).map_or((), drop),
            4 => return system.start_call(wanted(rng), tier).map_or((), drop),
            5 => return system.set_draining(rng.u8(..4) == 0),
            6 => (
                Kind::User,
                json!({"id": id(rng.usize(..USERS)), "tags": ["t1"], "affiliate": some_of(&GROUPS, rng), "allow": ["emergency"]}),
            ),
            _ => {
                let members: Vec<_> = (0..3).flat_map(|_| some_of(&PEOPLE, rng)).collect();
                let model = rng.choice(["chat", "prearranged"]);
                (
                    Kind::Group,
                    json!({"id": full(rng.choice(&GROUPS[..9]).unwrap()), "members": members, "model": model}),
                )
            }
        };
        let definition = Definition::from_json(kind, &json, catalog.domain()).unwrap();
        let stays = kind == Kind::User || json["id"] == id("fire") || rng.u8(..3) > 0;
        let name = definition.name();
        if stays || catalog.get(&name).is_some() {
            let change = [(name, stays.then_some(definition))].into();
            let Ok(plan) = catalog.plan(change, Source::Request(&|_| None)) else { return };
            let (edits, ad_hoc) = catalog.adopt(plan);
            while !edits.iter().all(|edit| system.prepare(edit)) {}
            system.reconfigure(&edits, ad_hoc);
        }
    }

    /// One random request or event. True if it was a call, and was admitted.
    pub(super) fn stir(&mut self, rng: &mut fastrand::Rng) -> bool {
        let (group, host, action) = (self.any_group(rng), rng.u8(1..9), rng.u8(..32));
        let (client, own) =
            (self.anyone(rng, Some(group)), self.client(rng.usize(..USERS), rng.u64(..2)));
        self.effects();
        let mut flag =
            || rng.choice([None, None, None, None, Some(true), Some(false), Some(false)]).unwrap();
        let indicators = Indicators {
            emergency: flag(),
            imminent_peril: flag(),
            alert: flag(),
            originated_by: None,
        };
        let session =
            rng.choice(self.sessions.iter().copied().collect::<Vec<_>>()).unwrap_or(LegId(0));
        let seats = self
            .media
            .iter()
            .flat_map(|((_, call), (_, legs))| legs.keys().map(|leg| (*call, *leg)));
        let (call, leg) = rng.choice(seats.collect::<Vec<_>>()).unwrap_or((CallId(0), LegId(0)));
        let (regroup, other) = (
            full(rng.choice(["joint@x", "team@x", "joint@y"]).unwrap()),
            self.client(rng.usize(..USERS), 0).user,
        );
        let mut request = self.call_request(client, group, host);
        (request.call.indicators, request.broadcast) = (indicators, rng.u8(..8) == 0);
        let system = &mut self.system;
        match action {
            0..3 => system.sign_in(own, vec![[192, 0, 2, host].into()], Some(rng.u8(..4) == 0)),
            3 if rng.bool() => system.sign_out(own),
            3 => _ = system.pre_establish(own, media(host)),
            4 => {
                _ = system.set_affiliations(
                    client,
                    &[client],
                    &Vec::from_iter(some_of(&GROUPS, rng)),
                )
            }
            5..9 => {
                if let Some(end) =
                    system.view().media_end(session).filter(|end| end.is_pre_established)
                {
                    let call = &mut request.call;
                    (call.client, call.media, call.session) =
                        (end.client, end.media.unwrap(), Some(session));
                }
                assert!(!system.has_effects());
                let leg = system.call_group(&request);
                // Only the client of a regrouped group is told anything, for it has missed a notice.
                let is_harmless =
                    leg.is_ok() || leg == Err(Refusal::Regrouped) || !system.has_effects();
                assert!(is_harmless, "{leg:?} has changed something");
                self.sessions.extend(leg.ok().filter(|_| request.call.session.is_none()));
                return leg.is_ok();
            }
            9..13 => system.answered(session, &Answer::new(media(host))),
            13 => system
                .leave(session, rng.choice([LeaveReason::Voluntary, LeaveReason::Lost]).unwrap()),
            14 => _ = system.offered(session, offer(host, indicators)),
            15 => _ = system.signal(client, group, indicators, None, None),
            16 => {
                let (mut groups, mut users) = (some_of(&GROUPS, rng), some_of(&PEOPLE, rng));
                if rng.bool() {
                    groups.clear()
                } else {
                    users.clear()
                }
                let (template, merge) = (rng.bool().then(|| full("pattern@x")), rng.bool());
                _ = system.regroup(RegroupRequest {
                    protection: None,
                    requestor: None,
                    client,
                    id: regroup,
                    template,
                    groups,
                    users,
                    broadcast: false,
                    importance: 0,
                    merge,
                });
            }
            17 => _ = system.cancel_regroup(client, &regroup),
            18 if rng.bool() => _ = system.select_group(own, other, group),
            18 => _ = system.group_selected(own, rng.bool()),
            19 if rng.bool() => {
                _ = system.leave_carried_call(session, None, LeaveReason::Voluntary)
            }
            19 => system.replace(session),
            20..23 => {
                let happenings = [
                    Happening::TalkStarted(leg),
                    Happening::TalkEnded(leg),
                    Happening::BroadcastIdle,
                    Happening::FloorInactive,
                ];
                let what = if rng.bool() {
                    Happening::Acknowledged(leg, rng.u16(..8) / 7)
                } else {
                    rng.choice(happenings).unwrap()
                };
                system.media_event(Event { call, what });
            }
            23..27 => self.stir_partner(rng),
            27..31 => self.stir_ad_hoc(rng, request, session),
            _ => system.advance(
                system.0.out.now() + Duration::from_secs(rng.choice([1, 2, 6, 700, 4000]).unwrap()),
            ),
        }
        false
    }

    pub(super) fn assert_nothing_stays(&mut self, seed: u64) {
        self.system.close();
        (0..2).for_each(|partner| self.system.partner_down(PartnerKey(partner), true));
        (0..2 * USERS)
            .for_each(|index| self.system.sign_out(self.client(index / 2, index as u64 % 2)));
        while self.system.work(Urgency::Urgent) || self.system.work(Urgency::Routine) {}
        self.wait(0);
        assert!(self.system.0.ad_hoc.holds_nothing(), "seed {seed}");
        assert!(
            self.media.is_empty()
                && self.sessions.is_empty()
                && self.system.view().holds_no_media(),
            "seed {seed}"
        );
    }

    pub(super) fn assert_consistent(&self) {
        let cx = &self.system.0;
        for state in cx.emergencies.groups().filter_map(|group| cx.emergencies.get(group)) {
            let shown = state.declarations.iter().map(|(user, _)| user);
            let standing = state.declared.iter().chain(state.alerts.keys()).copied();
            assert_eq!(BTreeSet::from_iter(shown), BTreeSet::from_iter(standing));
        }
        for (id, call) in cx.calls.iter() {
            let participants =
                call.legs().filter(|(_, leg)| cx.calls[*leg].media.is_some()).count();
            assert_eq!(participants, call.participants());
            assert!(participants > 0 || call.caller.client == ClientKey::OPERATOR);
            let on_worker = call.legs().filter(|(_, leg)| cx.is_on_worker(*leg)).count();
            let is_moving =
                |(_, leg): &(_, LegId)| self.moved.contains(leg) && !cx.is_on_worker(*leg);
            assert!(
                self.system.view().is_clustered()
                    || self.media[&(NodeId::OWN, id)].1.len() == on_worker
                        && on_worker + call.legs().filter(is_moving).count() == participants
            );
            assert!(call.setup.is_none() || call.caller_leg.is_some());
            let Some(group) = call.group() else { continue };
            assert_eq!(
                (call.priority, cx.calls.id_of(group)),
                (cx.emergencies.priority(group), Some(id))
            );
            let belongs =
                |client| !cx.directory.is_local(client) || cx.is_affiliated(client, group);
            let is_following =
                [Urgency::Urgent, Urgency::Routine].map(|own| cx.backlog.has_ready(own));
            assert!(is_following.contains(&true) || call.legs().all(|(client, _)| belongs(client)));
        }
    }
}

#[test]
fn any_history_of_requests_keeps_one_consistent_state_and_leaves_nothing_behind() {
    let (mut admitted, mut kinds) = (0, BTreeSet::new());
    for seed in 0..600 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(rng.usize(1..6), rng.usize(3..20));
        rig.slice_finely(seed);
        let mut catalog = Catalog::new(rig.system.directory());
        for _ in 0..400 {
            if seed >= 400 && rng.u8(..12) == 0 {
                rig.stir_operator(&mut rng, &mut catalog);
                rig.effects();
            }
            admitted += usize::from(rig.stir(&mut rng));
            rig.work_a_little(&mut rng);
            rig.system.advance(rig.system.0.out.now());
            for (_, call) in rig.system.0.calls.iter() {
                let Some(group) = call.group() else { continue };
                let group = rig.system.directory().group(group);
                kinds.insert((
                    group.origin == Origin::AdHoc,
                    group.origin == Origin::Regroup,
                    group.controlling_system.is_some(),
                    call.legs().any(|(client, _)| !rig.system.directory().is_local(client)),
                ));
            }
            rig.effects();
            rig.assert_consistent();
        }
        rig.assert_nothing_stays(seed);
    }
    assert!(admitted > 3000, "too little got through to show anything: {admitted}");
    assert_eq!(kinds.len(), 12, "some kind of call never came about: {kinds:?}");
}

#[test]
fn any_history_after_a_merge_that_moves_a_talker_leaves_nothing_behind() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(rng.usize(2..6), rng.usize(5..20));
        rig.pair("fire");
        let (talker, chat) = (rig.client(3, 0), rig.group("chat").unwrap());
        rig.system.sign_in(talker, Vec::new(), None);
        rig.system.set_affiliations(talker, &[talker], &[]).unwrap();
        rig.effects();
        let invited = Vec::from_iter(rig.system.0.calls.legs_of_client(talker));
        invited.into_iter().for_each(|leg| rig.system.leave(leg, LeaveReason::Voluntary));
        let leg = rig.system.call_group(&rig.call_request(talker, chat, 3)).unwrap();
        let call = rig.system.view().call_of(chat).unwrap();
        rig.system.media_event(Event { call, what: Happening::TalkStarted(leg) });
        rig.effects();

        rig.slice_finely(seed);
        let request = RegroupRequest {
            protection: None,
            requestor: None,
            client: rig.client(0, 0),
            id: full("joint@x"),
            template: Some(full("pattern@x")),
            groups: ["fire@x", "chat@x"].map(full).into(),
            users: BTreeSet::new(),
            broadcast: false,
            importance: 0,
            merge: true,
        };
        rig.system.regroup(request).unwrap();
        rig.effects();
        assert!(rig.moved.contains(&leg), "seed {seed}");
        for _ in 0..40 {
            rig.assert_consistent();
            if rng.u8(..8) == 0 && rig.moved.remove(&leg) && rig.sessions.contains(&leg) {
                rig.system.followed(leg, &Answer::new(media(3)));
                rig.effects();
            }
            rig.stir(&mut rng);
            rig.work_a_little(&mut rng);
            rig.system.advance(rig.system.0.out.now());
            rig.effects();
        }
        rig.assert_nothing_stays(seed);
    }
}
