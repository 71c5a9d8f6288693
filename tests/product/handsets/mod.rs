//! Our client as a handset: from a URL, a name and a password to voice that the server cannot hear.

mod calls;
mod command_line;
mod keys;

use crate::lab::*;
use std::time::Duration;
use talkplane_client::{Call, CallOptions, Client, Event, Login, Options};
use talkplane_codec::signal::tone;

const URL: &str = "http://127.0.0.1:8443";
const SERVICES: &str = "[services]\nlisten = '127.0.0.1:8443'\ntls = false\nprotect_xml = true\n";
const PROTECTED: &str = "protection = 'end-to-end'";
/// How many frames a talker says.
const FRAMES: usize = 20;

/// A site whose `fire` and `chat` are protected, and whose `other` is not.
fn site<'a>() -> Site<'a> {
    Site { fire: PROTECTED, chat: PROTECTED, more: SERVICES, ..Site::default() }
}

fn play(test: impl Future<Output = ()>) {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    runtime
        .block_on(async { tokio::time::timeout(2 * PATIENCE, test).await })
        .expect("the test never ended");
}

async fn sign_in_with(name: &str, adjust: impl FnOnce(&mut Options)) -> Client {
    let mut options =
        Options::log_in(Login::new(URL, name, &format!("{name}-secret"))).await.unwrap();
    let place = USERS.iter().position(|own| *own == name).unwrap() as u8;
    options.local_address = Some([198, 51, 100, 10 + place].into());
    adjust(&mut options);
    Client::register(options).await.unwrap()
}

async fn sign_in(name: &str) -> Client {
    sign_in_with(name, |_| {}).await
}

async fn join(client: &Client, group: &str) -> Call {
    client.call(&id(group), CallOptions::default()).await.unwrap()
}

/// Takes the floor, and says a user's tone until each listener has heard it anew.
async fn is_heard(name: &str, talker: &Call, listeners: &[&Call]) {
    let loud = |call: &Call| loud_frames(&call.recording(), name);
    let before = Vec::from_iter(listeners.iter().map(|call| loud(call)));
    talker.take_floor().await.unwrap();
    while listeners.iter().zip(&before).any(|(call, before)| loud(call) < before + FRAMES / 2) {
        talker.speak(tone(pitch(name), FRAMES)).await.unwrap();
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    talker.release().await;
}

async fn until(call: &Call, wanted: Event) {
    while call.next_event().await.expect("the call has ended") != wanted {}
}
