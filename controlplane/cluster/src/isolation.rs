//! Leading without etcd: when a control node begins to, when it stops, and how it hands over what it has done.

use crate::election::Term;
use crate::handshake::{Handshaker, Sighting};
use crate::link;
use crate::protocol::Purpose;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::io::AsyncWriteExt;
use tokio::time::{sleep, timeout};

const POLL_EVERY: Duration = Duration::from_millis(25);
/// How long a handover is tried. A leader of the first release takes none, and may be in the middle of an upgrade.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a leader may take to read one.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(30);

/// Completes when this node reaches neither etcd nor a leader, and no control node that would lead before it does.
pub(crate) async fn until_cut_off(handshaker: &Arc<Handshaker>) {
    let is_alone = || handshaker.view().borrow().is_cut_off() && !handshaker.is_relaying();
    let mut since = Instant::now();
    loop {
        sleep(POLL_EVERY).await;
        if !is_alone() {
            since = Instant::now();
            continue;
        }
        let others = handshaker.look_around().await;
        if others.iter().any(|other| other.term >= Some(handshaker.highest_term())) {
            since = Instant::now();
            continue;
        }
        // One that answers and does not lead may be about to, or may be of a release that never does.
        let gives_way =
            others.iter().any(|other| other.is_senior) && since.elapsed() < handshaker.lease();
        if !gives_way && is_alone() {
            return;
        }
    }
}

/// Completes once a control node that does not lead finds one that does.
pub(crate) async fn until_led(handshaker: &Arc<Handshaker>) {
    let is_leader = |other: &Sighting| other.term >= Some(handshaker.highest_term());
    while !handshaker.look_around().await.iter().any(is_leader) {
        sleep(POLL_EVERY).await;
    }
}

/// Ends an isolated term once a leader is in reach that goes before it.
pub(crate) async fn yield_to_rival(handshaker: &Arc<Handshaker>, term: &Term) {
    let goes_before = |other: &Sighting| {
        other.term.is_some_and(|theirs| (theirs, other.is_senior) > (term.number(), false))
    };
    while !(term.has_been_isolated() && handshaker.look_around().await.iter().any(goes_before)) {
        sleep(handshaker.lease() / 30).await;
    }
    term.end();
}

/// Gives whoever leads next what this node has done while it was isolated.
pub(crate) async fn hand_over(handshaker: Arc<Handshaker>, json: Vec<u8>) {
    let attempts = async {
        loop {
            // This node's media goes to that leader first, since its calls may need the room.
            drop(handshaker.link_to_leader(Purpose::Handover).await);
            sleep(handshaker.lease() / 3).await;
            match timeout(CONFIRMATION_TIMEOUT, send(&handshaker, &json)).await {
                Ok(Ok(())) => return,
                outcome => {
                    tracing::warn!(?outcome, "what happened in isolation has yet to be handed over")
                }
            }
        }
    };
    match timeout(HANDOVER_TIMEOUT, attempts).await {
        Ok(()) => tracing::info!("what happened in isolation has been handed over"),
        Err(_) => tracing::error!(
            "no owner has taken what happened in isolation, so its emergencies are lost"
        ),
    }
}

async fn send(handshaker: &Handshaker, json: &[u8]) -> io::Result<()> {
    let (mut stream, _) = handshaker.link_to_leader(Purpose::Handover).await;
    stream.write_all(&link::encode(&(), json)).await?;
    stream.flush().await?;
    link::read(&mut stream, 64).await.map(drop)
}
