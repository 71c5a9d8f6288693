//! Made-up radio traffic for a demo that stays up: crews who talk, move about and answer a dispatcher.

use super::server::{Server, register};
use super::stage::Stage;
use anyhow::Result;
use std::sync::Arc;
use std::time::Duration;
use talkplane_client::{Call, CallOptions, Client, Error, Event, Notice, Position, Urgency};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// A group's name, and its members' names with what each says.
type Crew = (&'static str, [(&'static str, &'static str); 4]);

const CREWS: [Crew; 3] = [
    (
        "North sector",
        [
            ("Engine 7", "Engine seven on scene. Smoke showing from the second floor."),
            ("Engine 8", "Engine eight, we are taking a line to the rear."),
            ("Truck 3", "Truck three is on the roof."),
            ("Battalion 1", "Battalion one to all units, give me a head count."),
        ],
    ),
    (
        "Water supply",
        [
            ("Tanker 2", "Tanker two is empty, going back to fill."),
            ("Tanker 5", "Tanker five, two minutes out."),
            ("Pump 4", "Pump four, pressure is holding."),
            ("Hose 6", "Hose six, charge the line."),
        ],
    ),
    (
        "Triage",
        [
            ("Medic 1", "Medic one, we have two walking wounded."),
            ("Medic 2", "Medic two needs more oxygen at the tent."),
            ("Ambulance 9", "Ambulance nine, leaving with one patient."),
            ("Doctor", "Send the next patient to me."),
        ],
    ),
];
const VOICES: [&str; 4] = ["en-us", "en-gb+f3", "en-gb+m3", "en-us+f2"];
/// The user who is in an emergency now and then.
const UNLUCKY: &str = "Truck 3";
/// The user whom the console's link signs in, and the one of the radio page's.
pub const DISPATCHER: &str = "dispatch";
pub const VISITOR: &str = "visitor";
/// The group on which a radio says back whatever it hears, and that radio.
const RADIO_CHECK: &str = "Radio check";
const ECHO: &str = "Echo";
/// Where the incident is, in degrees north and east.
const SCENE: [f64; 2] = [51.5074, -0.1278];
/// How long a radio stays out of a call that has ended.
const REJOIN_AFTER: Duration = Duration::from_secs(5);

/// The ID of whoever has a name: `sip:engine7@example.org`, or `sip:north-sector@example.org`.
fn id(name: &str) -> String {
    let is_numbered = name.ends_with(|last: char| last.is_ascii_digit());
    format!(
        "sip:{}@example.org",
        name.to_lowercase().replace(' ', if is_numbered { "" } else { "-" })
    )
}

/// The tables that the site file needs for the made-up traffic.
pub fn tables() -> String {
    let user = |name: &str, more: &str| {
        let rights = format!("[\"emergency\", \"cancel-emergency\", \"private-call\"{more}");
        format!(
            "\n[[user]]\nid = \"{}\"\nname = \"{name}\"\npassword = \"demo\"\nallow = {rights}\n",
            id(name)
        )
    };
    let group = |name: &str, crew: &[&str]| {
        let members =
            Vec::from_iter(crew.iter().chain(&[DISPATCHER, VISITOR]).map(|name| id(name)));
        let keys = "model = \"chat\"\nhang_time = \"0s\"\npreempt_priority = 10";
        let users = String::from_iter(crew.iter().map(|name| user(name, "]")));
        format!(
            "{users}\n[[group]]\nid = \"{}\"\nname = \"{name}\"\n{keys}\nmembers = {members:?}\n",
            id(name)
        )
    };
    let crews = CREWS.map(|(name, crew)| group(name, &crew.map(|(name, _)| name))).concat();
    let dispatcher = user("Dispatch", ", \"broadcast\", \"adhoc\", \"regroup\"]\npriority = 10");
    dispatcher + &user("Visitor", "]") + &crews + &group(RADIO_CHECK, &[ECHO])
}

/// One made-up member of a crew.
struct Radio {
    client: Client,
    name: &'static str,
    /// What it says now and then, and what it says to a person.
    report: Vec<i16>,
    reply: Vec<i16>,
    /// Whether it is the one of its crew that answers.
    is_first: bool,
    place: [f64; 2],
}

/// Starts the made-up traffic, which goes on until the result is dropped.
pub async fn start(server: &Server, stage: &mut Stage) -> Result<JoinSet<()>> {
    let mut radios = JoinSet::new();
    for ((group, crew), [north, east]) in
        CREWS.into_iter().zip([[1.5, 0.0], [-1.0, -3.0], [-1.0, 3.0]])
    {
        for (at, ((name, report), voice)) in crew.into_iter().zip(VOICES).enumerate() {
            let radio = Arc::new(Radio {
                client: register(server, id(name), |options| options.record = false).await?,
                name,
                report: stage.line(voice, report)?.speech,
                reply: stage.line(voice, "Copy that. I hear you.")?.speech,
                is_first: at == 0,
                place: [
                    SCENE[0] + (north + 0.6 * at as f64) / 1e3,
                    SCENE[1] + (east + (at % 2) as f64) / 1e3,
                ],
            });
            radios.spawn(radio.clone().answer_calls());
            radios.spawn(async move { radio.stay_on(id(group)).await });
        }
    }
    let echo = register(server, id(ECHO), |_| {}).await?;
    radios.spawn(async move {
        loop {
            if say_back(&echo).await.is_err() {
                sleep(REJOIN_AFTER).await;
            }
        }
    });
    Ok(radios)
}

/// Says something, unless the floor is refused or lost. It fails only once the call has ended.
async fn say(call: &Call, speech: Vec<i16>) -> Result<(), Error> {
    let outcome = async { call.take_floor().await.and(call.speak(speech).await) }.await;
    call.release().await;
    if matches!(outcome, Err(Error::Ended)) { outcome } else { Ok(()) }
}

/// Waits until a person has talked and finished. `talker` keeps its place if the wait is abandoned.
async fn hear_a_person(call: &Call, talker: &mut Option<String>) -> Result<(), Error> {
    loop {
        match call.next_event().await.ok_or(Error::Ended)? {
            Event::Taken(Some(user)) if [DISPATCHER, VISITOR].map(id).contains(&user) => {
                *talker = Some(user)
            }
            Event::Taken(_) | Event::Idle | Event::Granted(_) if talker.take().is_some() => {
                return Ok(());
            }
            _ => {}
        }
    }
}

/// Joins the radio check, and says back the next thing that it hears. Each time has a recording of its own.
async fn say_back(client: &Client) -> Result<(), Error> {
    let call = client.call(&id(RADIO_CHECK), CallOptions::default()).await?;
    hear_a_person(&call, &mut None).await?;
    say(&call, call.recording()).await
}

impl Radio {
    /// Takes part in its group's call, or in that of a patch over it. After an end, it comes back in a while.
    async fn stay_on(&self, group: String) {
        let mut current = group.clone();
        loop {
            let take_part = async {
                while self.take_part(&current).await.is_err() {
                    sleep(REJOIN_AFTER).await;
                }
            };
            let regrouped = async {
                loop {
                    match self.client.next_notice().await {
                        Ok(Notice::Regrouped(patch)) => return Some(patch),
                        Ok(Notice::RegroupCancelled(_)) => return Some(group.clone()),
                        Ok(_) => {}
                        Err(_) => return None,
                    }
                }
            };
            current = tokio::select! {
                Some(next) = regrouped => next,
                () = take_part => return,
            };
        }
    }

    async fn take_part(&self, group: &str) -> Result<(), Error> {
        let call = self.client.call(group, CallOptions::default()).await?;
        let mut talker = None;
        for turn in 1_u32.. {
            let [north, east] = self.place.map(|degrees| degrees + (fastrand::f64() - 0.5) / 4e3);
            if let Some(position) = Position::from_degrees(north, east) {
                self.client.report_location(position).await?;
            }
            // The first reports come soon, so that a newcomer need not wait for a voice.
            let pause = if turn == 1 { 1000..20_000 } else { 20_000..60_000 };
            let report_at = Instant::now() + Duration::from_millis(fastrand::u64(pause));
            loop {
                tokio::select! {
                    () = sleep_until(report_at), if talker.is_none() => break,
                    heard = hear_a_person(&call, &mut talker) => heard?,
                }
                if self.is_first {
                    say(&call, self.reply.clone()).await?;
                }
            }
            match turn % 6 {
                2 if self.name == UNLUCKY => call.upgrade(&[Urgency::Emergency]).await?,
                3 if self.name == UNLUCKY => _ = call.downgrade(&[Urgency::Emergency]).await,
                _ => {}
            }
            say(&call, self.report.clone()).await?;
        }
        Ok(())
    }

    /// Answers whoever talks in a private or an ad hoc call.
    async fn answer_calls(self: Arc<Self>) {
        let mut calls = JoinSet::new();
        while let Ok(call) = self.client.answer().await {
            while calls.try_join_next().is_some() {}
            let reply = self.reply.clone();
            calls.spawn(async move {
                while hear_a_person(&call, &mut None).await.is_ok()
                    && say(&call, reply.clone()).await.is_ok()
                {}
            });
        }
    }
}
