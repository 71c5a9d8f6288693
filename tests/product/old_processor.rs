//! The server under qemu, on processors that lack the instructions which it would rather use.

use crate::lab::*;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use tempfile::TempDir;

/// Has this thread's servers run on an emulated processor, for as long as the folder is kept.
fn emulate(model: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let script = folder.path().join("talkplane");
    std::fs::write(
        &script,
        format!("#!/bin/sh\nexec qemu-x86_64 -cpu {model} '{BINARY}' \"$@\"\n"),
    )
    .unwrap();
    std::fs::set_permissions(&script, Permissions::from_mode(0o755)).unwrap();
    PROGRAM.set(script);
    folder
}

fn protected_voice_is_copied_and_mixed(model: &str) {
    let _emulator = emulate(model);
    let chat = "floor = 'multi-talker'\nmix = true\nprotection = 'hop'";
    let _lab = Lab::start(Setup::SOCKETS, Site { chat, ..Site::default() });
    let [mut alice, mut bob, mut carol] = [("alice", GCM), ("bob", CM), ("carol", GCM)]
        .map(|(name, suite)| Secured::chatting(Peer::registered(name), suite));
    alice.peer.press();
    alice.peer.until("Granted");
    alice.say(1, b"on an old processor");
    for listener in [&mut bob, &mut carol] {
        listener.hears("on an old processor");
    }

    // The emulated codec may be slower than speech, so the talkers go on until some was mixed.
    let mut heard = Vec::new();
    eventually("the mix", || {
        Secured::hum([&mut alice, &mut bob]);
        heard.extend(carol.samples_heard());
        ["alice", "bob"].iter().all(|name| loud_frames(&heard, name) >= 3).then_some(())
    });
}

#[test]
fn a_processor_without_avx_or_aes_serves() {
    protected_voice_is_copied_and_mixed("Nehalem");
}

#[test]
fn a_processor_with_aes_but_without_avx_serves() {
    protected_voice_is_copied_and_mixed("Westmere");
}
