//! Authorisation codes, each of which works once.

use super::tokens::Login;
use std::collections::{HashMap, VecDeque};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const LIFETIME: Duration = Duration::from_secs(120);
const MAX_CODES: usize = 50_000;

/// A login whose code has yet to be shown, with what must be shown beside it.
pub(super) struct Pending {
    pub(super) login: Login,
    pub(super) redirect: String,
    pub(super) challenge: String,
    pub(super) nonce: Option<String>,
}

#[derive(Default)]
struct Table {
    all: HashMap<String, Pending>,
    /// The codes with their ends, oldest first.
    order: VecDeque<(Instant, String)>,
}

impl Table {
    fn expire(&mut self, now: Instant) {
        let is_full = self.order.len() >= MAX_CODES;
        let oldest = is_full.then(|| self.order.pop_front()).flatten();
        for (_, code) in oldest
            .into_iter()
            .chain(std::iter::from_fn(|| self.order.pop_front_if(|(end, _)| *end <= now)))
        {
            self.all.remove(&code);
        }
    }
}

#[derive(Default)]
pub(super) struct Codes(Mutex<Table>);

impl Codes {
    pub(super) fn issue(&self, pending: Pending, now: Instant) -> String {
        let (mut table, code) = (
            self.0.lock().unwrap_or_else(PoisonError::into_inner),
            hex::encode(rand::random::<[u8; 24]>()),
        );
        table.expire(now);
        table.order.push_back((now + LIFETIME, code.clone()));
        table.all.insert(code.clone(), pending);
        code
    }

    /// Spends a code, whatever then becomes of its request.
    pub(super) fn take(&self, code: &str, now: Instant) -> Option<Pending> {
        let mut table = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        table.expire(now);
        table.all.remove(code)
    }
}
