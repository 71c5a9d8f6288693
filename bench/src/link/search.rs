//! The search for the highest rate that passes, after RFC 2544 section 26.1.

use super::trial::Limit;
use anyhow::Result;

/// The search ends when the rates that passed and failed differ by less than this share.
pub(super) const RESOLUTION: f64 = 0.01;
/// A trial that delivers at least this share of its rate is tried again, since one stall may have failed it.
const NEAR_MISS: f64 = 0.9;
/// How far a passing rate is raised at most, unless more has been delivered already.
const GROWTH: f64 = 1.25;
/// How many rates are tried for a confirmation. Each step down is twice the last, up to a half.
const CONFIRMATIONS: i32 = 12;

/// What a search needs to know of a trial.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    /// How many copies came back each second.
    pub(super) delivered: f64,
    /// What made it fail, if it did.
    pub(super) failure: Option<Limit>,
}

/// Tries up to `steps` rates, and confirms the best. Returns the rate and its limit, if one passes.
///
/// `trial` is told the rate, and whether it is to confirm that. The last trial is the one that confirmed the result.
pub(super) fn search(
    max_rate: f64,
    steps: u8,
    mut trial: impl FnMut(f64, bool) -> Result<Outcome>,
) -> Result<Option<(f64, Limit)>> {
    let (mut passed, mut failed, mut delivered) = (0.0, None, 0.0_f64);
    let mut rate = max_rate;
    for _ in 0..steps {
        let mut outcome = trial(rate, false)?;
        if outcome.failure.is_some() && outcome.delivered >= NEAR_MISS * rate {
            outcome = trial(rate, false)?;
        }
        delivered = delivered.max(outcome.delivered);
        match outcome.failure {
            Some(limit) => failed = Some((rate, limit)),
            None => passed = rate,
        }
        let Some((ceiling, _)) =
            failed.filter(|(ceiling, _)| passed < ceiling * (1.0 - RESOLUTION))
        else {
            break;
        };
        // What has been delivered is a better guess than half of a rate that is far too high.
        let guess = Some(delivered.max(passed * GROWTH)).filter(|&guess| guess > 0.0);
        rate = f64::midpoint(passed, ceiling).min(guess.unwrap_or(ceiling));
    }
    let mut limit = failed.map_or(Limit::MaxRate, |(_, limit)| limit);
    if passed == 0.0 {
        return Ok(None);
    }
    for step in 1..=CONFIRMATIONS {
        let Outcome { delivered, failure } = trial(passed, true)?;
        let Some(failure) = failure else { return Ok(Some((passed.min(delivered), limit))) };
        limit = failure;
        passed *= 1.0 - (RESOLUTION * 2_f64.powi(step)).min(0.5);
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Searches a target that carries 2 million, and loses a little in the trials that `stalls` names.
    fn found(max_rate: f64, stalls: impl Fn(usize, bool) -> bool) -> Option<(f64, Limit)> {
        let mut count = 0;
        let trial = |rate: f64, confirms| {
            count += 1;
            let delivered = rate.min(2e6) * if stalls(count, confirms) { 0.999 } else { 1.0 };
            Ok(Outcome { delivered, failure: (delivered < rate).then_some(Limit::Worker) })
        };
        search(max_rate, 10, trial).unwrap()
    }

    #[test]
    fn one_stall_costs_a_search_little_wherever_it_falls() {
        for stall in 0..20 {
            let (rate, limit) = found(32e6, |count, _| count == stall).unwrap();
            assert!((1.93e6..=2e6).contains(&rate) && limit == Limit::Worker, "{stall}: {rate}");
        }
    }

    #[test]
    fn only_a_confirmed_rate_is_a_result_and_the_ceiling_is_named() {
        assert_eq!(found(1e6, |_, _| false), Some((1e6, Limit::MaxRate)));
        assert_eq!(found(1e6, |count, _| count == 2), Some((0.98e6, Limit::Worker)));
        assert_eq!(found(1e6, |_, confirms| confirms), None);
    }
}
