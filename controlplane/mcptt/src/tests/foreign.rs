//! The mirrors that each user has of the groups of a partner without a trunk.

use super::*;

const PARTNER: PartnerKey = PartnerKey(0);

fn theirs(number: usize) -> Id {
    Id::try_from(format!("sip:group{number}@y")).unwrap()
}

fn beside_foreign() -> (Rig, ClientKey) {
    let mut rig = Rig::new(4, 9);
    rig.system.partner_up(PARTNER, PARTNER_HOST, true);
    let [client] = rig.sign_in();
    rig.effects();
    (rig, client)
}

impl Rig {
    fn mirrors(&mut self, client: ClientKey) -> usize {
        self.wait(1);
        self.system.directory().count_mirrors_for(client.user)
    }

    /// Affiliates a client, and confirms that as the signalling does for such a partner.
    fn affiliate_abroad(&mut self, client: ClientKey, groups: &[Id]) {
        self.system.set_affiliations(client, &[client], groups).unwrap();
        self.wait(1000);
        for (partner, question) in std::mem::take(&mut self.questions) {
            let granted = groups.iter().map(|id| (id.clone(), false)).collect();
            self.system.partner_answered(partner, &question, Ok(granted));
        }
    }
}

#[test]
fn a_user_that_names_ever_new_groups_keeps_only_those_that_it_is_in() {
    let (mut rig, client) = beside_foreign();
    for round in 0..50 {
        rig.affiliate_abroad(client, &[theirs(round), theirs(round + 1)]);
        assert_eq!(rig.mirrors(client), 2);
    }
    rig.system.sign_out(client);
    assert_eq!(rig.mirrors(client), 0);
}

#[test]
fn a_group_that_the_partner_gathers_a_user_in_lasts_as_long_as_its_call() {
    let (mut rig, client) = beside_foreign();
    rig.system.mirror_to(PARTNER, &theirs(0), client.user).unwrap();
    assert_eq!(rig.mirrors(client), 0, "its INVITE was refused");

    let mirror = rig.system.mirror_to(PARTNER, &theirs(0), client.user).unwrap();
    let caller = rig.system.partner_user(PARTNER, None, Some(mirror)).unwrap();
    let uplink = rig.system.call_group(&rig.call_request(caller, mirror, 9)).unwrap();
    assert_eq!(rig.mirrors(client), 1);
    rig.system.leave(uplink, LeaveReason::Voluntary);
    assert_eq!(rig.mirrors(client), 0);
}

#[test]
fn a_partner_that_alerts_in_ever_new_groups_is_refused_before_the_user_is() {
    let (mut rig, client) = beside_foreign();
    let alerts = (0..1000).map_while(|number| {
        let mirror = rig.system.mirror_to(PARTNER, &theirs(number), client.user).ok()?;
        let sender = rig.system.partner_user(PARTNER, None, Some(mirror)).unwrap();
        rig.system.signal(sender, mirror, Indicators::ALERT, None, None).ok()
    });
    assert_eq!(alerts.count(), 128);
    assert_eq!(rig.mirrors(client), 128);
    rig.system.set_affiliations(client, &[client], &[]).unwrap();
    rig.affiliate_abroad(client, &[theirs(1000)]);
    assert_eq!(rig.mirrors(client), 129);
}
