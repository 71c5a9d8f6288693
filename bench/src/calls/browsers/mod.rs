//! `talkplane bench browsers`: what a crowd of browsers costs the gateway, and the delays of one real page.

mod crowd;
mod page;

use super::cluster::free_address;
use super::server::Server;
use super::site::{PASSWORD, Tables, id};
use crate::http::TOKEN;
use crate::report::{Output, Plot, progress};
use crate::{block_on, machine, seconds};
use anyhow::{Context, Result};
use serde_json::json;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use talkplane_client::{Call, CallOptions, Client, Format, Options, VoicePacket};
use talkplane_codec::signal::tone;
use talkplane_codec::{Encoder, FRAME};

const FRAME_TIME: Duration = Duration::from_millis(20);
/// The user who presses, and the chat in which it does. A radio listens there.
const PROBE: &str = "probe";
const DESK: &str = "desk";
/// How loud each group's tone is, where 1 is a quarter of full scale. All of them together must not clip.
const LEVEL: f32 = 0.125;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many simulated browsers listen
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u16).range(1..=400))]
    browsers: u16,
    /// How many groups they are dealt into, each with a radio that never stops talking
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u8).range(1..=20))]
    groups: u8,
    /// How long each measurement takes
    #[arg(long, default_value = "10", value_parser = seconds)]
    seconds: Duration,
    /// Leave out the real page, which takes chromium, chromium-driver and pulseaudio
    #[arg(long)]
    no_chromium: bool,
    #[command(flatten)]
    output: Output,
}

/// The pitch that a group's radio says, in hertz. A frame holds whole waves of it.
fn pitch(group: usize) -> u32 {
    500 + 150 * group as u32
}

fn group_id(group: usize) -> String {
    id(format_args!("group{group}"))
}

fn tables(browsers: usize, groups: usize, api: SocketAddr) -> Result<Tables> {
    let mut tables = Tables(format!(
        "[api]\nlisten = '{api}'\ntoken = '{TOKEN}'\n[gateway]\nlisten = '{}'\n",
        free_address()?
    ));
    let keys = "model = 'chat'\nhang_time = '0s'\ntimers = { t2 = '18h' }";
    (0..browsers).for_each(|browser| tables.user(browser, &[]));
    for group in 0..groups {
        tables.user(format_args!("radio{group}"), &[]);
        let members = (group..browsers).step_by(groups).map(|browser| browser.to_string());
        let members =
            members.chain([format!("radio{group}"), format!("idle{group}"), PROBE.into()]);
        tables.user(format_args!("idle{group}"), &[]);
        tables.group(format_args!("group{group}"), members, keys);
    }
    tables.user(PROBE, &Vec::from_iter([id(DESK)].into_iter().chain((0..groups).map(group_id))));
    tables.user("ear", &[]);
    tables.group(DESK, [PROBE, "ear"], keys);
    Ok(tables)
}

/// A radio that speaks AMR-WB, in a group's call.
async fn radio(sip: SocketAddr, user: &str, group: &str) -> Result<(Client, Call)> {
    let mut options = Options::new(sip, &id(user), PASSWORD);
    (options.formats, options.record) = (vec![Format::AmrWb], false);
    let client = Client::register(options).await?;
    let call = client.call(group, CallOptions::default()).await?;
    Ok((client, call))
}

/// Has each group's radio say its tone for ever, and counts the frames that each has sent.
///
/// A second radio stays in each call, since the floor is not granted to someone who is alone.
async fn talk(sip: SocketAddr, groups: usize) -> Result<Arc<AtomicU64>> {
    let mut radios = Vec::new();
    for group in 0..groups {
        let idle = radio(sip, &format!("idle{group}"), &group_id(group)).await?;
        let (client, call) = radio(sip, &format!("radio{group}"), &group_id(group)).await?;
        call.take_floor().await?;
        let (mut encoder, samples) = (Encoder::new(Format::AmrWb), tone(pitch(group), 1));
        let frame: [i16; FRAME] = std::array::from_fn(|at| (f32::from(samples[at]) * LEVEL) as i16);
        // The encoder settles first. What it says then can be repeated.
        let frames = Vec::from_iter((0..100).map(|_| Arc::<[u8]>::from(encoder.encode(&frame))));
        radios.push((call, frames[50..].to_vec(), client, idle));
    }
    let sent = Arc::new(AtomicU64::new(0));
    let (count, mut ticks) = (sent.clone(), tokio::time::interval(FRAME_TIME));
    tokio::spawn(async move {
        loop {
            ticks.tick().await;
            let frame = count.fetch_add(1, Relaxed);
            for (call, frames, ..) in &radios {
                let (sequence, timestamp) =
                    (frame as u16, (frame as u32).wrapping_mul(FRAME as u32));
                let payload = frames[frame as usize % frames.len()].clone();
                call.relay(VoicePacket {
                    ssrc: 0,
                    sequence,
                    timestamp,
                    marker: frame == 0,
                    payload,
                });
            }
        }
    });
    Ok(sent)
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    machine::allow_many_files()?;
    let (browsers, groups, api) =
        (arguments.browsers.into(), arguments.groups.into(), free_address()?);
    let server = Server::start_with_ports(1000, &tables(browsers, groups, api)?)?;
    let bar = progress(2, "listening");
    let (crowd, page) = block_on(async {
        let (frames, (_ear, desk)) =
            (talk(server.sip, groups).await?, radio(server.sip, "ear", &id(DESK)).await?);
        let crowd =
            crowd::measure(&server, api, (browsers, groups), &frames, arguments.seconds).await?;
        bar.inc(1);
        if arguments.no_chromium {
            return Ok((crowd, None));
        }
        let page = page::measure(api, groups, &desk, arguments.seconds).await;
        Ok((
            crowd,
            Some(page.context("the real page was not measured; --no-chromium leaves it out")?),
        ))
    })?;
    drop(bar);

    let mut delays = vec![("press to grant, beside the crowd", crowd.press_to_grant_p99_ms)];
    if let Some(page) = &page {
        delays.extend([
            ("press to grant, in Chromium", page.press_to_grant_max_ms),
            ("mouth to ear", page.mouth_to_ear_max_ms),
        ]);
    }
    let results = json!({"crowd": [crowd], "chromium": page.as_slice(), "peak_megabytes": server.peak_megabytes()?, "driver": "socket"});
    arguments.output.report(
        "talkplane bench browsers",
        &results,
        &[Plot::new("The longest delays, in ms", delays)],
    )
}
