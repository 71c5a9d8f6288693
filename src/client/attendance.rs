//! Taking part in the calls that the command line names, until they end.

use super::Arguments;
use super::calls::Calls;
use super::speaking::Speech;
use anyhow::{Context, Result, ensure};
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;
use talkplane_client::{Call, CallOptions, Callee};

/// Time for the last voice to reach listeners through a mixer, before leaving ends the call.
const LAST_WORD: Duration = Duration::from_millis(200);

/// Joins the calls, speaks in the first, and stays for as long as the arguments say.
pub async fn run(calls: &Rc<Calls>, arguments: &Arguments, speech: Option<Speech>) -> Result<()> {
    let (has_speech, has_spoken) = (speech.is_some(), Cell::new(false));
    calls.return_with((!has_speech).then(|| call_options(arguments)));
    let first = join(calls, arguments).await?;
    let report = async {
        calls.all_ended().await?;
        ensure!(has_spoken.get() || !has_speech, "the call ended before the whole file was spoken");
        Ok(())
    };
    let act = async {
        if let Some(speech) = speech {
            speech.say(&first).await?;
            has_spoken.set(true);
        }
        let seconds = arguments.seconds.map(|seconds| Duration::from_secs(seconds.into()));
        match seconds.or(has_speech.then_some(LAST_WORD)) {
            Some(time) => tokio::time::sleep(time).await,
            None => std::future::pending().await,
        }
        Ok(())
    };
    let outcome = tokio::select! {
        biased;
        outcome = report => return outcome,
        outcome = act => outcome,
    };
    // What the calls have to tell comes before the error that it explains.
    tokio::task::yield_now().await;
    ensure!(
        outcome.is_ok() || !calls.running().is_empty(),
        "the call ended before the whole file was spoken"
    );
    outcome
}

pub fn call_options(arguments: &Arguments) -> CallOptions {
    let mut options = CallOptions::default();
    options.emergency = arguments.emergency;
    options.full_duplex = arguments.full_duplex;
    options.clear_voice = arguments.clear_voice;
    options
}

/// Makes the calls that the arguments name, or waits for an invitation. Returns the first call.
async fn join(calls: &Rc<Calls>, arguments: &Arguments) -> Result<Rc<Call>> {
    let mut first = call_privately(calls, arguments).await?;
    if arguments.call.len() > 1 {
        calls.output().name_calls();
    }
    for group in &arguments.call {
        first.get_or_insert(calls.call(group, call_options(arguments)).await?);
    }
    Ok(match first {
        Some(call) => call,
        None => calls.first().await,
    })
}

/// Makes the call of `--private`, if that is given.
pub async fn call_privately(calls: &Rc<Calls>, arguments: &Arguments) -> Result<Option<Rc<Call>>> {
    let users = Vec::from_iter(arguments.private.iter().map(|user| calls.full_id(user)));
    let users = Vec::from_iter(users.iter().map(String::as_str));
    let callee = match users.as_slice() {
        [] => return Ok(None),
        [user] => Callee::User(user),
        users => Callee::FirstToAnswer(users),
    };
    let call = calls.client().call_private(callee, call_options(arguments)).await;
    Ok(Some(calls.enter(call.with_context(|| format!("cannot call {}", users.join(" or ")))?)))
}
