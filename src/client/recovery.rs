//! Going back into a call that a failure of the server has ended.

use std::time::{Duration, Instant};
use talkplane_client::{Call, CallOptions, Client, Error};

/// How long the client goes on trying, and how often. A server that has lost us first needs our registration.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Calls a group again, which joins its call or starts a new one.
pub async fn call_again(client: &Client, group: &str, options: CallOptions) -> Result<Call, Error> {
    let start = Instant::now();
    loop {
        // Those who have lost the same call do not all come at once.
        tokio::time::sleep(RETRY_AFTER.mul_f32(0.2 + fastrand::f32())).await;
        match client.call(group, options.clone()).await {
            Err(_) if start.elapsed() < PATIENCE => {}
            outcome => return outcome,
        }
    }
}
