//! Browsers that are signed in and misbehave, and strangers at the gateway's port.

use super::*;
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use talkplane_bench::rig::protocol::{ChannelState, Command, Floor, Report};
use talkplane_bench::rig::{Arrival, SimulatedBrowser};

fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, work).await }).unwrap().unwrap()
}

async fn sign_in(name: &str) -> anyhow::Result<SimulatedBrowser> {
    SimulatedBrowser::sign_in(([127, 0, 0, 1], 8080).into(), name, &format!("{name}-secret")).await
}

async fn joined(name: &str) -> anyhow::Result<SimulatedBrowser> {
    let mut browser = sign_in(name).await?;
    browser.send(&Command::Listen { groups: vec![id("other").into()] })?;
    browser
        .until(|report| {
            matches!(report, Report::Channel(view) if view.state == ChannelState::InCall)
                .then_some(())
        })
        .await?;
    Ok(browser)
}

async fn verdict(browser: &mut SimulatedBrowser) -> anyhow::Result<Floor> {
    browser
        .until(
            |report| {
                if let Report::Floor { floor, .. } = report { Some(floor.clone()) } else { None }
            },
        )
        .await
}

async fn press(browser: &mut SimulatedBrowser, group: &str) -> anyhow::Result<Floor> {
    browser.send(&Command::Press { channel: id(group).into(), number: 1, broadcast: false })?;
    verdict(browser).await
}

/// The words of the next notice, or of why a channel has gone or the session is closed.
async fn complaint(browser: &mut SimulatedBrowser) -> anyhow::Result<String> {
    browser
        .until(|report| match report {
            Report::Notice { text } | Report::Closed { cause: text, .. } => Some(text.clone()),
            Report::Gone { cause, .. } | Report::Emergency { problem: cause, .. } => cause.clone(),
            _ => None,
        })
        .await
}

#[test]
fn a_browser_acts_only_as_its_user_and_only_with_its_rights() {
    let lab = Lab::start(Setup::SOCKETS, site(&[]));
    let bob = Peer::new("bob")
        .using(talkplane_codec::Format::Opus)
        .with(Peer::register)
        .with(|bob| _ = bob.call("other"));
    block_on(async {
        let mut outsider = sign_in("outsider").await?;
        outsider.send(&Command::Listen { groups: vec![id("other").into()] })?;
        assert_eq!(
            press(&mut outsider, "other").await?,
            Floor::Denied { cause: "You are not on this group.".into() }
        );

        let mut alice = joined("alice").await?;
        let forbidden = [
            (Command::CallPrivate { user: "bob".into() }, "You may not make private calls."),
            (Command::CallAdHoc { users: vec!["bob".into()] }, "You may not start an ad hoc call."),
            (
                Command::Patch { groups: vec![id("other").into(), id("chat").into()] },
                "You may not create a regroup.",
            ),
            (
                Command::Emergency { channel: id("other").into() },
                "You may not make an emergency call",
            ),
            (
                Command::CallPrivate {
                    user: "bob>\r\nP-Asserted-Identity: <sip:carol@example.org".into(),
                },
                "is not an ID",
            ),
        ];
        for (command, words) in forbidden {
            alice.send(&command)?;
            assert_holds(&complaint(&mut alice).await?, &[words]);
        }
        // Voice without the floor goes nowhere, and a name in a command is not read.
        (0..10).try_for_each(|_| alice.speak(b"early"))?;
        let forged = json!({"type": "press", "channel": id("other"), "number": 1, "broadcast": false, "user": id("carol")});
        alice.send_text(&forged.to_string())?;
        assert!(matches!(verdict(&mut alice).await?, Floor::Granted { .. }));
        alice.speak(b"granted")?;
        has_talkers(&lab, "other", &["alice"]);
        assert_eq!(Packet::next(&bob.audio).rtp().1, b"granted");
        Ok(())
    });
    assert_eq!(lab.api().get("emergencies")["total"], 0);
}

#[test]
fn a_hung_flooding_or_garbled_browser_is_dropped_and_the_others_go_on() {
    let lab = Lab::start(Setup::SOCKETS, site(&[]));
    block_on(async {
        let (mut bob, (frames, mut heard)) =
            (joined("bob").await?, tokio::sync::mpsc::unbounded_channel());
        tokio::spawn(async move {
            while let Ok(arrival) = bob.next().await {
                if let Arrival::Voice(frame) = arrival {
                    let _ = frames.send(frame);
                }
            }
        });
        let mut garbled = joined("carol").await?;
        garbled.send_text("{\"type\": \"press\", \"channel\": 7}")?;
        assert_holds(&complaint(&mut garbled).await?, &["its message is no command"]);
        let mut flooding = joined("carol").await?;
        (0..2000).try_for_each(|_| flooding.send(&Command::Release))?;
        assert_holds(&complaint(&mut flooding).await?, &["too many messages"]);

        // Its microphone goes on when its script hangs.
        let mut hung = joined("dave").await?;
        assert!(matches!(press(&mut hung, "other").await?, Floor::Granted { .. }));
        hung.answers_pings = false;
        let floor = loop {
            hung.speak(b"hung")?;
            if let Ok(floor) =
                tokio::time::timeout(std::time::Duration::from_millis(20), verdict(&mut hung)).await
            {
                break floor?;
            }
        };
        assert_eq!(floor, Floor::Revoked { cause: "The connection was interrupted.".into() });
        assert_holds(&complaint(&mut hung).await?, &["it has fallen silent"]);

        // A talker cannot have more than its share sent on.
        let mut alice = joined("alice").await?;
        assert!(matches!(press(&mut alice, "other").await?, Floor::Granted { .. }));
        alice.speak(&[0; 1000])?;
        alice.speak(b"alice")?;
        while let Some(frame) = heard.recv().await.filter(|frame| **frame != *b"alice") {
            assert_eq!(*frame, *b"hung");
        }
        Ok(())
    });
    assert_eq!(lab.metric("talkplane_dropped_browsers"), 3);
    assert!(lab.metric("talkplane_browser_dropped_packets") > 0);
    lab.has_no(&["browsers", "clients", "legs"]);
}

#[test]
fn guessers_strangers_and_a_full_gateway_are_refused_and_lock_nobody_out() {
    let lab = Lab::start(Setup::SOCKETS, Site { more: "[gateway]\nmax_browsers = 2", ..site(&[]) });
    let post = |body: serde_json::Value| {
        let mut command = std::process::Command::new("curl");
        command.args([
            "--silent",
            "--noproxy",
            "*",
            "--write-out",
            " %{http_code}",
            "--json",
            &body.to_string(),
        ]);
        run(command.arg("http://127.0.0.1:8080/gateway/sessions"))
    };
    let attempt = |password: &str, offer: &str| {
        post(json!({"user": "bob", "password": password, "page": "1", "offer": offer}))
    };
    assert_holds(&attempt("bob-secret", "v=0"), &["offer", "cannot be used", " 422"]);
    assert_holds(&attempt("bob-secret", &"m=audio\n".repeat(100)), &["more than 64 tracks"]);
    assert_holds(&post(json!({"user": "bob"})), &["missing field", " 422"]);
    std::thread::scope(|scope| {
        (0..10).for_each(|_| _ = scope.spawn(|| assert_holds(&attempt("guess", ""), &[" 403"])))
    });
    assert_holds(&attempt("bob-secret", ""), &["Too many wrong passwords", " 429"]);

    let (stranger, mut random) =
        (UdpSocket::bind("127.0.0.1:0").unwrap(), fastrand::Rng::with_seed(18));
    for _ in 0..2000 {
        let mut datagram = vec![0; random.usize(..200)];
        random.fill(&mut datagram);
        stranger.send_to(&datagram, "127.0.0.1:8189").unwrap();
    }
    let idle = Vec::from_iter((0..300).map(|_| TcpStream::connect("127.0.0.1:8189").unwrap()));
    let mut browser = TcpStream::connect("127.0.0.1:8189").unwrap();
    browser.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    for mut stream in [&browser, &idle[0], &idle[299]] {
        assert!(!matches!(stream.read(&mut [0]), Ok(1)));
    }

    block_on(async {
        let _seated = (joined("alice").await?, joined("carol").await?);
        assert_holds(
            &sign_in("dave").await.err().unwrap().to_string(),
            &["503", "as many browsers as it takes"],
        );
        Ok(())
    });
    // The guesses never reached SIP, where they would count against every browser.
    Peer::registered("bob");
    assert_eq!(lab.metric("talkplane_browser_sign_ins"), 2);
}

#[test]
fn a_page_is_told_of_a_server_without_a_gateway_and_of_one_that_wants_tokens() {
    let mut lab = Lab::start(Setup::SOCKETS, Site::default());
    let refusal = || block_on(async { Ok(sign_in("alice").await.err().unwrap().to_string()) });
    assert_holds(&refusal(), &["404", "Add a [gateway] table"]);
    lab.edit_site("[sip]", "[gateway]\n[services]\nlisten = '127.0.0.1:8443'\ntls = false\n[sip]\nrequire_token = true");
    lab.restart();
    assert_holds(&refusal(), &["403", "by access token only"]);
    assert_holds(
        &lab.server.output(),
        &["browsers sign in by password, which sip.require_token refuses"],
    );
}

#[test]
fn a_disabled_users_browser_is_closed_and_not_let_in_again() {
    let lab = Lab::start(Setup::SOCKETS, site(&[]));
    block_on(async {
        let mut alice = joined("alice").await?;
        lab.api().ok(&format!("PATCH users/{}", id("alice")), json!({"disabled": true}));
        let closing = alice.until(|report| match report {
            Report::Closed { cause, .. } => Some(cause.clone()),
            _ => None,
        });
        assert_holds(&closing.await?, &["disabled"]);
        let refusal = sign_in("alice").await.err().expect("a refusal");
        assert_holds(&format!("{refusal:#}"), &["This user is disabled"]);
        Ok(())
    });
    lab.has_no(&["browsers", "legs"]);
}
