//! Private calls among random histories of everything else.

use super::histories::{PEOPLE, some_of};
use super::*;

impl Rig {
    /// One random step of a private call. True if it was a request, and was admitted.
    pub(super) fn stir_private_call(&mut self, rng: &mut fastrand::Rng) -> bool {
        let mut call = call_from(self.anyone(rng, None), rng.u8(1..9));
        self.effects();
        let session = rng.choice(self.sessions.iter().copied()).unwrap_or(LegId(0));
        let is_emergency = rng.u8(..4) == 0;
        let indicators = Indicators {
            emergency: Some(is_emergency),
            alert: Some(is_emergency && rng.bool()),
            ..Indicators::default()
        };
        match rng.u8(..8) {
            0 => self.system.ringing(session),
            1 | 2 => self.system.answered(session, &Answer::new(call.media)),
            3 => _ = self.system.offered(session, offer(rng.u8(1..9), indicators)),
            _ => {
                call.indicators = indicators;
                call.answer_mode.manual_answer = rng.choice([None, Some(true)]).unwrap();
                let end = self.system.view().media_end(session);
                if let Some(end) = end.filter(|end| end.is_pre_established) {
                    (call.client, call.media, call.session) =
                        (end.client, end.media.unwrap(), Some(session));
                }
                let ids = Vec::from_iter(some_of(&PEOPLE, rng));
                let is_first_to_answer = ids.len() > 1;
                let callees =
                    Callees { ids, is_first_to_answer, is_alias: false, called_alias: None };
                let has_floor_control = rng.u8(..4) > 0;
                let request =
                    PrivateCallRequest { call, callees, has_floor_control, pck_message: None };
                let leg = self.system.call_private(&request);
                assert!(leg.is_ok() || !self.system.has_effects(), "{leg:?} has changed something");
                self.sessions.extend(leg.ok().filter(|_| request.call.session.is_none()));
                return leg.is_ok();
            }
        }
        false
    }

    /// A private call has one party while it rings and two afterwards, and two users have one call at most.
    fn assert_private_calls_are_whole(&self) -> usize {
        let (cx, mut pairs, mut answered) = (&self.system.0, BTreeSet::new(), 0);
        for (_, call) in cx.calls.iter() {
            let Some(private) = call.private() else { continue };
            if call.setup.is_some() {
                assert!(call.participants() == 1 && call.legs().len() > 1);
            } else {
                assert_eq!((call.participants(), call.legs().len()), (2, 2));
                answered += 1;
            }
            let pair = BTreeSet::from([&cx.directory.user(call.caller.user).id, private.callee()]);
            assert!(private.is_first_to_answer || pairs.insert(pair));
        }
        answered
    }
}

#[test]
fn any_history_with_private_calls_keeps_one_consistent_state_and_leaves_nothing_behind() {
    let (mut admitted, mut answered) = (0, 0);
    for seed in 0..400 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(rng.usize(1..6), rng.usize(3..20));
        let mut catalog = talkplane_directory::catalog::Catalog::new(rig.system.directory());
        rig.sign_in::<USERS>();
        for _ in 0..300 {
            match rng.u8(..24) {
                0 => rig.stir_operator(&mut rng, &mut catalog),
                1..12 => _ = rig.stir(&mut rng),
                _ => admitted += usize::from(rig.stir_private_call(&mut rng)),
            }
            rig.wait(0);
            rig.assert_consistent();
            answered += rig.assert_private_calls_are_whole();
        }
        rig.assert_nothing_stays(seed);
    }
    assert!(admitted > 1000 && answered > 1000, "too little got through: {admitted}, {answered}");
}
