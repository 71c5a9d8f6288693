//! The control thread's time that each account's messages have taken.

use std::collections::HashMap;
use std::time::{Duration, Instant};
use talkplane_signalling::Account;

/// How far an account may run ahead of its share. At a user's share, that is a second of the thread's time.
const HORIZON: Duration = Duration::from_secs(10);
/// How far past that its debt is counted, and so how soon it is forgiven once it stops.
const OVERDRAFT: Duration = Duration::from_secs(1);
/// A user or host may have a tenth of the thread's time, and a partner or a core's own traffic half.
const SHARES: [u32; 2] = [10, 2];
/// The most that one step is charged. What takes longer was held up by something else, such as the scheduler.
const LONGEST_STEP: Duration = Duration::from_millis(20);
/// What a request costs that claimed an emergency and was none.
const FALSE_CLAIM: Duration = Duration::from_millis(100);
/// How many accounts are followed. Any more have spent too little, each, to matter.
const MAX_ACCOUNTS: usize = 16_384;

/// One of an account's two allowances. Emergencies have their own, which its other traffic cannot use up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Allowance {
    pub(super) account: Account,
    pub(super) is_for_emergencies: bool,
}

/// When each allowance will have earned the time that it has spent.
pub(super) struct TimeQuotas {
    paid_until: HashMap<Allowance, Instant>,
    /// When those that owe nothing were last forgotten.
    swept: Instant,
}

impl TimeQuotas {
    pub(super) fn new(now: Instant) -> Self {
        Self { paid_until: HashMap::new(), swept: now }
    }

    pub(super) fn is_exceeded(&self, allowance: Allowance, now: Instant) -> bool {
        self.paid_until.get(&allowance).is_some_and(|&until| until > now + HORIZON)
    }

    pub(super) fn charge(
        &mut self,
        allowance: Allowance,
        is_relay: bool,
        spent: Duration,
        now: Instant,
    ) {
        self.add_debt(allowance, spent.min(LONGEST_STEP) * SHARES[usize::from(is_relay)], now);
    }

    pub(super) fn charge_false_claim(&mut self, account: Account, now: Instant) {
        self.add_debt(
            Allowance { account, is_for_emergencies: true },
            FALSE_CLAIM * SHARES[0],
            now,
        );
    }

    fn add_debt(&mut self, allowance: Allowance, debt: Duration, now: Instant) {
        if now >= self.swept + Duration::from_millis(100) {
            self.swept = now;
            self.paid_until.retain(|_, until| *until > now);
        }
        if self.paid_until.len() < MAX_ACCOUNTS || self.paid_until.contains_key(&allowance) {
            let until = self.paid_until.entry(allowance).or_insert(now);
            *until = (now.max(*until) + debt).min(now + HORIZON + OVERDRAFT);
        }
    }
}
