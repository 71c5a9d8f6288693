//! Keeping a panic to the step in which it happened. The workers are in the same process, and voice must go on.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Takes a step. If it panics, that is logged, and there is no result.
///
/// What the step had changed stays so, which may cost its call. Ending the process would silence every call.
pub(super) fn contained<T>(name: &str, step: impl FnOnce() -> T) -> Option<T> {
    let report = |panic: Box<dyn std::any::Any + Send>| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let cause = text.or(panic.downcast_ref::<&str>().copied());
        tracing::error!(cause, "{name} failed for a bug in talkplane; please report it");
    };
    catch_unwind(AssertUnwindSafe(step)).map_err(report).ok()
}

/// Stands in for a bug, since none is known: panics if a message has the text in `TALKPLANE_PANIC_ON`.
#[cfg(debug_assertions)]
pub(super) fn provoke(message: &[u8]) {
    static TEXT: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("TALKPLANE_PANIC_ON").ok());
    let has = |text: &String| String::from_utf8_lossy(message).contains(text);
    assert!(!TEXT.as_ref().is_some_and(has), "provoked");
}
