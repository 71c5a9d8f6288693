//! The demo's five calls.

use super::capture::Capture;
use super::server::{Agencies, CAST, register};
use super::stage::{Actor, Line, Stage};
use anyhow::{Context, Result, ensure};
use std::net::SocketAddr;
use std::time::Duration;
use talkplane_client::{
    CallOptions, Client, Format, Invitees, Login, Options, Position, SAMPLE_RATE,
};
use tokio::time::{sleep, timeout};
use tokio::try_join;

const CARS: [&str; 2] = ["car4", "car5"];
/// The pause that lets everyone settle into a call, and the last voice reach them.
const PAUSE: Duration = Duration::from_millis(400);
const LONGEST: Duration = Duration::from_secs(90);

pub async fn play(
    stage: &mut Stage,
    Agencies { fire, police, api, url, .. }: &Agencies,
) -> Result<()> {
    let [first, second, third, fourth] = CAST.map(|name| format!("sip:{name}@example.org"));
    let mut clients = [
        register(fire, first, |_| {}).await?,
        register(fire, second, |_| {}).await?,
        register(fire, third, |options| options.formats = vec![Format::Opus]).await?,
        register(fire, fourth, |options| options.multicast = true).await?,
    ];
    let [first, second] = CARS.map(|name| format!("sip:{name}@police.example"));
    let cars = [register(police, first, |_| {}).await?, register(police, second, |_| {}).await?];
    let scenes = async {
        queue(stage, &mut clients, *api).await?;
        cut_in(stage, &mut clients).await?;
        mix(stage, &clients).await?;
        ad_hoc(stage, &clients, &cars).await
    };
    timeout(LONGEST, scenes).await.context("the calls did not finish")??;
    for client in clients.into_iter().chain(cars) {
        client.close().await?;
    }
    timeout(LONGEST, end_to_end(stage, url, *api)).await.context("the last call did not finish")?
}

/// Says how much of a line the server's capture gives away, which must be all of it or none.
async fn check_capture(capture: Capture, line: &Line, is_clear: bool) -> Result<()> {
    let (bytes, share) = capture.share_of(&line.speech).await?;
    println!(
        "  The server's own capture has {} kB, with {:.0} % of the speech in the clear",
        bytes / 1000,
        100.0 * share
    );
    // A frame of 320 samples takes over 32 bytes on the wire.
    ensure!(bytes > line.speech.len() / 10, "the capture has missed the call");
    ensure!(if is_clear { share > 0.5 } else { share == 0.0 }, "that is not as it should be");
    Ok(())
}

/// Has the first client call a pre-arranged group, to which the server invites the others.
async fn gather(
    stage: &Stage,
    [first, second, third, fourth]: &mut [Client; 4],
    group: &str,
) -> Result<[Actor; 4]> {
    let caller = stage.enter(
        CAST[0],
        first.call(group, CallOptions::default()).await?,
        &format!("calls {group}"),
    );
    let invited = "is invited, and answers";
    Ok([
        caller,
        stage.enter(CAST[1], second.answer().await?, invited),
        stage.enter(CAST[2], third.answer().await?, &format!("{invited} with Opus")),
        stage.enter(CAST[3], fourth.answer().await?, invited),
    ])
}

async fn leave(actors: &[Actor]) {
    sleep(PAUSE).await;
    for actor in actors {
        actor.call.hang_up().await;
    }
}

async fn queue(stage: &mut Stage, clients: &mut [Client; 4], api: SocketAddr) -> Result<()> {
    let report = stage.line("en-us", "Engine one on scene. Smoke showing, second floor.")?;
    let reply = stage.line("en-gb+f3", "Ladder two copies, going to the roof.")?;
    stage.begin("A pre-arranged call with a queue: one talks, and the next waits its turn.");
    let actors = gather(stage, clients, "sip:fire@example.org").await?;
    let capture = stage.capture(api, "sip:fire@example.org", "queue.pcap");
    try_join!(actors[0].say(PAUSE, &report), actors[1].say(3 * PAUSE, &reply))?;
    leave(&actors).await;
    for (index, actor) in actors.iter().enumerate() {
        stage.check(
            "queue",
            actor,
            &[(CAST[0], &report.speech, index != 0), (CAST[1], &reply.speech, index != 1)],
        )?;
    }
    check_capture(capture, &report, true).await
}

async fn cut_in(stage: &mut Stage, clients: &mut [Client; 4]) -> Result<()> {
    let report = stage.line(
        "en-us",
        "We are moving up the back stairs, and will need a second line at the landing.",
    )?;
    let order = stage.line("en-us+m3", "All units, evacuate. Evacuate now.")?;
    stage.begin("A cut-in group: whoever presses takes the floor at once.");
    let actors = gather(stage, clients, "sip:command@example.org").await?;
    let (finished, _) = try_join!(
        actors[0].say(PAUSE, &report),
        actors[3].say(PAUSE + Duration::from_secs(2), &order)
    )?;
    ensure!(!finished, "{} was not cut off", CAST[0]);
    leave(&actors).await;
    let (start, rest) = report.speech.split_at(SAMPLE_RATE as usize * 3 / 2);
    for (index, actor) in actors.iter().enumerate() {
        let passages = [
            ("engine1's first words", start, index != 0),
            ("the rest", rest, false),
            (CAST[3], &order.speech, index != 3),
        ];
        stage.check("cut-in", actor, &passages[if index == 0 { 2 } else { 0 }..])?;
    }
    Ok(())
}

async fn mix(stage: &mut Stage, clients: &[Client; 4]) -> Result<()> {
    let first = stage.line("en-us", "Two people, at the window, on the east side.")?;
    let second = stage.line("en-gb+f3", "Raising the ladder now. Stand clear below.")?;
    stage.begin("A chat group that the server mixes and multicasts: two talk at once.");
    let mut actors = Vec::new();
    for (name, client) in CAST.into_iter().zip(clients) {
        actors.push(stage.enter(
            name,
            client.call("sip:rescue@example.org", CallOptions::default()).await?,
            "joins sip:rescue@example.org",
        ));
    }
    try_join!(actors[0].say(PAUSE, &first), actors[1].say(PAUSE, &second))?;
    leave(&actors).await;
    let both: Vec<i16> =
        first.speech.iter().zip(&second.speech).map(|(a, b)| a / 2 + b / 2).collect();
    // Each is checked while both talk, after which the longer one is heard directly.
    let (first, second) = (&first.speech[..both.len()], &second.speech[..both.len()]);
    stage.check("mix", &actors[0], &[(CAST[1], second, true), ("itself", first, false)])?;
    stage.check("mix", &actors[1], &[(CAST[0], first, true), ("itself", second, false)])?;
    stage.check("mix", &actors[2], &[("both voices", &both, true)])?;
    stage.check("mix", &actors[3], &[("both voices, by multicast", &both, true)])
}

async fn report(client: &Client, kilometres_away: f64) -> Result<()> {
    let position = Position::from_degrees(51.5 + kilometres_away / 111.2, -0.12)
        .context("that is off the map")?;
    Ok(client.report_location(position).await?)
}

async fn ad_hoc(
    stage: &mut Stage,
    [engine, ladder, _, chief]: &[Client; 4],
    cars: &[Client; 2],
) -> Result<()> {
    let order = stage.line("en-us+m3", "Gas leak on Mill Road. Police, close both ends.")?;
    let reply = stage.line("en-gb+f3", "Car five arriving. Taking the north end.")?;
    stage.begin("An ad hoc call by location: fire and police, each on a server of its own, share one floor.");
    for (client, distance) in
        [(chief, 0.0), (engine, 0.3), (ladder, 7.0), (&cars[0], 1.2), (&cars[1], 5.0)]
    {
        report(client, distance).await?;
    }
    let call =
        chief.call_ad_hoc(Invitees::Matching("near caller 2km"), CallOptions::default()).await?;
    let caller = stage.enter(CAST[3], call, "calls everyone within 2 km");
    let near = [
        stage.enter(CAST[0], engine.answer().await?, "is 0.3 km away, and is invited"),
        stage.enter(
            CARS[0],
            cars[0].answer().await?,
            "is 1.2 km away, and is invited by the police's server",
        ),
    ];
    caller.say(PAUSE, &order).await?;
    sleep(PAUSE).await;
    report(&cars[1], 1.8).await?;
    let late =
        stage.enter(CARS[1], cars[1].answer().await?, "drives into the area, and is invited");
    late.say(PAUSE, &reply).await?;
    sleep(PAUSE).await;
    caller.note("ends the call for everyone");
    caller.call.end().await;
    for (actor, hears) in [
        (&caller, [false, true]),
        (&near[0], [true; 2]),
        (&near[1], [true; 2]),
        (&late, [false; 2]),
    ] {
        stage.check(
            "ad-hoc",
            actor,
            &[(CAST[3], &order.speech, hears[0]), (CARS[1], &reply.speech, hears[1])],
        )?;
    }
    ensure!(
        timeout(PAUSE, ladder.answer()).await.is_err(),
        "{} was invited from 7 km away",
        CAST[1]
    );
    Ok(())
}

async fn end_to_end(stage: &mut Stage, url: &str, api: SocketAddr) -> Result<()> {
    const GROUP: &str = "sip:medical@example.org";
    let report = stage.line(
        "en-gb+f3",
        "One casualty, with burns to both hands. We leave for the hospital now.",
    )?;
    stage.begin(
        "Handsets sign in with a URL, a name and a password, and talk under a key of their group.",
    );
    let sign_in = async |name: &str| {
        let client = Client::register(Options::log_in(Login::new(url, name, "demo")).await?).await;
        client.with_context(|| format!("{name} cannot sign in"))
    };
    let (medic, engine, chief) = try_join!(sign_in(CAST[2]), sign_in(CAST[0]), sign_in(CAST[3]))?;
    let join = async |name, client: &Client, how| {
        anyhow::Ok(stage.enter(name, client.call(GROUP, CallOptions::default()).await?, how))
    };
    let how = "has its keys, and joins sip:medical@example.org";
    let (talker, listener) =
        (join(CAST[2], &medic, how).await?, join(CAST[0], &engine, how).await?);
    let capture = stage.capture(api, GROUP, "end-to-end.pcap");
    let latecomer = async {
        sleep(4 * PAUSE).await;
        join(CAST[3], &chief, "joins in the middle of the sentence").await
    };
    let (_, latecomer) = try_join!(talker.say(PAUSE, &report), latecomer)?;
    let actors = [talker, listener, latecomer];
    leave(&actors).await;
    stage.check("end-to-end", &actors[1], &[(CAST[2], &report.speech, true)])?;
    stage.check(
        "end-to-end",
        &actors[2],
        &[("the rest", &report.speech[2 * SAMPLE_RATE as usize..], true)],
    )?;
    try_join!(medic.close(), engine.close(), chief.close())?;
    check_capture(capture, &report, false).await
}
