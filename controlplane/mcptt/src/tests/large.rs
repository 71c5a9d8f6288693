//! Work on thousands of members, none of which may be one long step.

use super::*;
use std::net::Ipv4Addr;
use talkplane_dataplane::table::Tier;

const MEMBERS: usize = 5000;
/// The most effects that one step may have. Each member has a few.
const MOST_AT_ONCE: usize = 400;

/// A system whose members have all signed in, and are affiliated to the group `all`. Only the last five are medics.
struct Site {
    system: System,
    clients: Vec<ClientKey>,
    all: GroupKey,
}

impl Site {
    fn new(legs: usize) -> Self {
        let user = |at| {
            let tags = ["crew", if at < MEMBERS - 5 { "driver" } else { "medic" }];
            json!({"id": id(at), "allow": ["emergency", "adhoc"], "affiliate": [id("all")], "tags": tags})
        };
        let members = Vec::from_iter((0..MEMBERS).map(id).chain(["sip:mcptt@y".into()]));
        let help = json!({"id": id("help"), "model": "chat", "members": [id(1)]});
        let mut tables = Tables::default();
        tables.users = from_value((0..MEMBERS).map(user).collect()).unwrap();
        tables.groups = from_value(json!([{"id": id("all"), "members": members}, help])).unwrap();
        tables.partners =
            from_value(json!([{"domain": "y", "address": "udp:192.0.2.9:5060", "password": "p", "allow": ["regroup"]}]))
                .unwrap();
        let directory = Directory::new(&Domain("x".into()), tables).unwrap();
        let client = |at| ClientKey { user: directory.find_user(&id(at)).unwrap(), number: 0 };
        let (clients, all) =
            ((0..MEMBERS).map(client).collect(), directory.find_group(&id("all")).unwrap());
        let mut site = Self { system: System::new(directory, None, Instant::now()), clients, all };
        site.add_node(NodeId::OWN, legs);
        for (at, &client) in site.clients.iter().enumerate() {
            site.system.sign_in(
                client,
                vec![Ipv4Addr::from_bits((10 << 24) + at as u32).into()],
                None,
            );
        }
        while site.system.next_effect().is_some() {}
        site
    }

    fn add_node(&mut self, id: NodeId, legs: usize) {
        let (addresses, ports) =
            (vec![IpAddr::from([198, 51, 100, 1]).into()], PortPlan::new(100..=103, 1).unwrap());
        self.system.add_node(
            id,
            Capacity {
                name: None,
                public_addresses: Vec::new(),
                further_nics: Vec::new(),
                addresses,
                ports,
                calls: 4,
                legs,
            },
        );
        self.system.open_node(id, true);
    }

    fn call(&mut self, caller: usize, group: GroupKey, priority: Tier) -> LegId {
        let mut call = call_from(self.clients[caller], 1 + caller as u8);
        call.indicators = Indicators::of(priority, true);
        self.system
            .call_group(&GroupCallRequest { call, group, model: None, broadcast: false })
            .unwrap()
    }

    /// The effects of the last step, which must be few.
    fn effects(&mut self) -> Vec<Effect> {
        let effects = Vec::from_iter(std::iter::from_fn(|| self.system.next_effect()));
        assert!(effects.len() <= MOST_AT_ONCE, "one step had {} effects", effects.len());
        effects
    }

    /// Does the backlog, and counts the effects of a kind, those of the last step included.
    fn finish(&mut self, is_counted: impl Fn(&Effect) -> bool) -> usize {
        let mut count = 0;
        loop {
            count += self.effects().iter().filter(|effect| is_counted(effect)).count();
            if !self.system.work(Urgency::Urgent) && !self.system.work(Urgency::Routine) {
                return count;
            }
        }
    }

    fn invite_all(&mut self) {
        self.call(0, self.all, Tier::Normal);
        assert_eq!(self.finish(|effect| matches!(effect, Effect::Invite(_))), MEMBERS - 1);
    }

    fn form(&mut self, criteria: &str) -> Result<GroupKey, Refusal> {
        let wanted =
            ParticipantCriteria { criteria: Criteria::parse(criteria).ok(), ..Default::default() };
        self.system.form_ad_hoc(self.clients[0], wanted, None, false)
    }
}

#[test]
fn an_emergency_frees_only_the_seats_that_it_needs_of_a_large_call_at_once() {
    let mut site = Site::new(MEMBERS);
    site.invite_all();
    site.call(1, site.system.directory().find_group(&id("help")).unwrap(), Tier::Emergency);
    assert!(site.system.view().call_of(site.all).is_none());
    assert!(site.system.view().load(NodeId::OWN).1 > MEMBERS - 100);
    assert_eq!(site.finish(|effect| matches!(effect, Effect::Release(..))), MEMBERS);
    assert_eq!(site.system.view().load(NodeId::OWN), (1, 1));
}

#[test]
fn a_large_call_moves_to_another_node_in_slices() {
    let mut site = Site::new(2 * MEMBERS);
    site.invite_all();
    site.add_node(NodeId(1), 2 * MEMBERS);
    site.system.open_node(NodeId::OWN, false);
    (0..2).for_each(|_| site.system.evacuate(NodeId::OWN, MigrationMode::NodeLost, 500));
    assert_eq!(site.finish(|effect| matches!(effect, Effect::Migrated(_))), MEMBERS);
    assert_eq!(
        [NodeId::OWN, NodeId(1)].map(|id| site.system.view().load(id)),
        [(0, 0), (1, MEMBERS)]
    );
}

#[test]
fn a_node_that_returns_is_told_of_its_legs_in_slices_and_gets_no_lost_leg_under_old_keys() {
    let mut site = Site::new(MEMBERS);
    site.invite_all();
    let call = site.system.view().call_of(site.all).unwrap();
    let legs = site.system.0.calls[call].leg_ids();
    for &leg in &legs[1..] {
        let (host, mut answer) = (site.system.0.placement.claim(leg).unwrap().hosts[0], media(1));
        answer.remote =
            Remote { audio: SocketAddr::new(host, 4000), floor: None, signalling: host };
        site.system.answered(leg, &Answer::new(answer));
        site.finish(|_| true);
    }
    let (kept, lost) = legs.split_at(MEMBERS / 2);
    let seat = |&leg| {
        let claim = site.system.0.placement.claim(leg).unwrap();
        (leg, (claim.port, [claim.hosts[0]; 2]))
    };
    let held = Holdings::from([(call, kept.iter().map(seat).collect())]);
    site.system.reconcile(NodeId::OWN, held, &BTreeSet::new());
    let mut slices = 0;
    while site.system.is_reconciling() {
        // Whatever happens to a leg meanwhile, the node does not hear of it yet.
        let leg = legs[slices * 97 % MEMBERS];
        let media = site.system.0.calls[leg].media.unwrap();
        let offer = Offer { media, speaker: None, indicators: Default::default(), position: None };
        _ = site.system.offered(leg, offer);
        let is_join = |effect: &_| {
            matches!(effect, Effect::Media(_, Command { change: Change::Join(_), .. }))
        };
        assert!(!site.effects().iter().any(is_join));
        assert!(site.system.work(Urgency::Urgent));
        slices += 1;
    }
    assert!(slices > 20, "{slices}");
    assert!(lost.iter().all(|&leg| !site.system.0.is_on_worker(leg)));
    let told = std::cell::RefCell::new(BTreeSet::new());
    let offers = site.finish(|effect| {
        if let Effect::Media(_, Command { change: Change::Join(spec), .. }) = effect {
            told.borrow_mut().insert(spec.id);
        }
        matches!(effect, Effect::Migrated(_))
    });
    assert_eq!((offers, told.into_inner()), (lost.len(), kept.iter().copied().collect()));
}

#[test]
fn a_partners_regroups_are_reported_and_dissolved_in_slices() {
    const REGROUPS: usize = 1000;
    let (mut site, partner) = (Site::new(MEMBERS), PartnerKey(0));
    let regroup = |site: &Site, at| RegroupRequest {
        protection: None,
        requestor: None,
        client: site.system.directory().trunk_client(partner),
        id: Id::try_from(format!("sip:regroup-{at}@y")).unwrap(),
        template: None,
        groups: BTreeSet::new(),
        users: BTreeSet::from([Id::try_from(id(at)).unwrap()]),
        broadcast: false,
        importance: 0,
        merge: false,
    };
    site.system.partner_up(partner, PARTNER_HOST, false);
    for at in 0..REGROUPS {
        site.system.regroup(regroup(&site, at)).unwrap();
        site.effects();
    }
    site.system.partner_down(partner, false);
    site.system.partner_up(partner, PARTNER_HOST, false);
    let is_roster = |effect: &_| matches!(effect, Effect::Ask(_, PartnerRequest::Roster { .. }));
    assert_eq!(site.finish(is_roster), REGROUPS);

    site.system.partner_down(partner, true);
    site.system.partner_up(partner, PARTNER_HOST, false);
    // It is not confirmed, only to be dissolved in its turn.
    let last = regroup(&site, REGROUPS - 1);
    assert_eq!(site.system.regroup(last), Err(Refusal::RegroupIdTaken));
    let is_notice = |effect: &_| matches!(effect, Effect::Notify(_, Notification::Regroup { .. }));
    assert_eq!(site.finish(is_notice), REGROUPS);
    assert_eq!(site.system.regroup(regroup(&site, REGROUPS - 1)), Ok(None));
}

#[test]
fn a_call_waits_for_a_long_search_and_invites_whom_it_finds() {
    for (criteria, found) in
        [("tag crew and not tag driver", 5), ("group sip:all@x and not tag crew", 0)]
    {
        let mut site = Site::new(MEMBERS);
        site.system.0.backlog.set_slice(1);
        let group = site.form(criteria).unwrap();
        let caller = site.call(0, group, Tier::Normal);
        assert!(
            site.system.0.ad_hoc.search(group).is_some()
                && site.system.view().call_of(group).is_some()
        );
        assert_eq!(site.finish(|effect| matches!(effect, Effect::Invite(_))), found);
        assert_eq!(site.system.0.calls.leg(caller).is_some(), found > 0);
    }
}

#[test]
fn a_search_adds_no_more_than_a_group_may_have() {
    let mut site = Site::new(MEMBERS);
    assert_eq!(site.form("tag crew"), Err(Refusal::TooManyParticipants));
    site.system.0.backlog.set_slice(1);
    let group = site.form("tag crew").unwrap();
    site.finish(|_| true);
    assert_eq!(site.system.0.clients.affiliated_to(group).count(), 1000);
}

#[test]
fn a_lost_partners_users_are_signed_out_in_slices_and_one_that_returns_starts_afresh() {
    let (mut site, partner) = (Site::new(MEMBERS), PartnerKey(0));
    let user = |site: &mut Site, at| {
        let id = Id::try_from(format!("sip:{at}@y")).unwrap();
        site.system.partner_user(partner, Some(&id), None).unwrap()
    };
    let groups = [site.system.directory().group(site.all).id.clone()];
    site.system.partner_up(partner, PARTNER_HOST, false);
    for at in 0..MEMBERS {
        let client = user(&mut site, at);
        site.system.set_affiliations(client, &[client], &groups).unwrap();
        site.effects();
    }
    site.system.partner_down(partner, false);
    site.effects();
    site.system.partner_up(partner, PARTNER_HOST, false);
    let returned = user(&mut site, MEMBERS - 1);
    site.finish(|_| true);
    assert!(site.system.view().is_signed_in(returned));
    assert_eq!(site.system.0.clients.affiliated_to(site.all).count(), MEMBERS);
}

#[test]
fn an_operator_cancels_many_alerts_with_one_list_of_members() {
    let mut site = Site::new(MEMBERS);
    for at in 0..20 {
        site.system.signal(site.clients[at], site.all, Indicators::ALERT, None, None).unwrap();
        site.finish(|_| true);
    }
    let heap = allocation_counter::measure(|| site.system.cancel_emergency(site.all).unwrap());
    assert!(heap.bytes_max < 5 * (MEMBERS * size_of::<ClientKey>()) as u64, "{heap:?}");
    assert!(site.system.0.emergencies.get(site.all).is_none());
    assert_eq!(site.finish(|effect| matches!(effect, Effect::Notify(..))), 20 * MEMBERS);
}
