//! `talkplane client`: one client, which reports what happens on standard output.

mod attendance;
mod calls;
mod commands;
mod devices;
mod output;
mod recording;
mod recovery;
mod shell;
mod speaking;
mod view;

use anyhow::{Context, Result};
use calls::{Calls, subject};
use clap::builder::{ArgPredicate, PossibleValuesParser, TypedValueParser};
use output::{Destination, Output};
use recording::Recording;
use speaking::Speech;
use std::cell::Cell;
use std::future::pending;
use std::io::IsTerminal;
use std::net::{IpAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;
use talkplane_client::{Client, Format, Login, Notice, Options, Playout};
use tokio::sync::Notify;
use tokio::task::LocalSet;

/// How long a server that has gone away may hold up our exit.
const GOODBYE: Duration = Duration::from_secs(2);

/// The options that commands take the place of.
const NO_SHELL: [&str; 7] =
    ["call", "private", "answer", "emergency", "speak", "record", "seconds"];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("role").required(true).multiple(true))]
pub struct Arguments {
    /// Start as a handset does: get the configuration, a login and keys from the services at this URL
    #[arg(long, conflicts_with = "floor_key")]
    url: Option<String>,
    /// Believe the authorities in this PEM file for --url, and for SIP if the site has TLS [default: the system's]
    #[arg(long, value_name = "FILE", requires = "url")]
    authorities: Option<PathBuf>,
    /// The server's SIP address. For a cluster, give it once for each control node. With --url, the site says where it is
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:5060")]
    #[arg(default_value_if("url", ArgPredicate::IsPresent, None))]
    server: Vec<String>,
    /// Use TCP for SIP
    #[arg(long)]
    tcp: bool,
    /// Use TLS for SIP, and believe the authorities in this PEM file
    #[arg(long, value_name = "FILE", conflicts_with = "tcp")]
    tls: Option<PathBuf>,
    /// Protect floor control with the user's floor_key
    #[arg(long, value_name = "KEY", env = "TALKPLANE_FLOOR_KEY", hide_env_values = true)]
    floor_key: Option<talkplane_srtp::FloorKey>,
    /// Protect voice with SRTP as far as the server
    #[arg(long)]
    srtp: bool,
    /// The address to send from
    #[arg(long, value_name = "IP")]
    local_address: Option<IpAddr>,
    /// The user's MCPTT ID, such as sip:engine1@example.org. With --url, its name is enough
    #[arg(long, value_name = "ID")]
    user: String,
    /// The user's password
    #[arg(long, env = "TALKPLANE_PASSWORD", hide_env_values = true)]
    password: String,
    /// Call this group, or join its call. Give it once for each group
    #[arg(long, value_name = "GROUP", group = "role")]
    call: Vec<String>,
    /// Make a private call to this user. Given several times, it goes to the first who answers
    #[arg(long, value_name = "USER", group = "role", conflicts_with_all = ["call", "answer"])]
    private: Vec<String>,
    /// Make the private call without floor control, so that both talk at once
    #[arg(long, conflicts_with_all = ["call", "answer", "commands", "interactive"])]
    full_duplex: bool,
    /// Do not protect the private call from end to end, so that it can reach a phone
    #[arg(long, requires = "url", conflicts_with_all = ["call", "answer", "commands", "interactive"])]
    clear_voice: bool,
    /// Answer each of the server's invitations
    #[arg(long, group = "role")]
    answer: bool,
    /// Carry out this command, and then the next that is given; `--do help` lists them
    #[arg(long = "do", value_name = "COMMAND", group = "role", conflicts_with_all = NO_SHELL, conflicts_with = "interactive")]
    commands: Vec<String>,
    /// Read the commands of --do from standard input, one on each line
    #[arg(long, group = "role", conflicts_with_all = NO_SHELL)]
    interactive: bool,
    /// Talk through a microphone and a speaker. In a terminal, show the groups and take keys
    #[arg(long, group = "role")]
    live: bool,
    /// The microphone of --live: its number, a part of its description, or none. A name that fits no device lists them
    #[arg(long, value_name = "NAME", default_value = devices::DEFAULT, requires = "live")]
    microphone: String,
    /// The speaker of --live, in the same way
    #[arg(long, value_name = "NAME", default_value = devices::DEFAULT, requires = "live")]
    speaker: String,
    /// The access token of service authorisation. With --url, it stands in for the login
    #[arg(long, env = "TALKPLANE_ACCESS_TOKEN", hide_env_values = true)]
    access_token: Option<String>,
    /// Make the call an emergency call
    #[arg(long, conflicts_with = "answer")]
    emergency: bool,
    /// Take the floor of the first call, speak this file, and release. A pipe or - is spoken as it comes
    #[arg(long, value_name = "WAV")]
    speak: Option<PathBuf>,
    /// Write what is heard in every call to this file. A pipe or - is written as it comes
    #[arg(long, value_name = "WAV")]
    record: Option<PathBuf>,
    /// Stay this long after speaking or joining [default: a speaker leaves at once, a listener stays]
    #[arg(long)]
    seconds: Option<u32>,
    /// The floor priority to ask for
    #[arg(long, default_value_t = 0)]
    priority: u8,
    /// Use only this codec [default: AMR-WB in either packing]
    #[arg(long, value_parser = PossibleValuesParser::new(Format::SUPPORTED.iter().map(|format| format.name())).try_map(format_named))]
    codec: Option<Format>,
    /// Listen to each group's multicast bearer, for as long as that reaches this host
    #[arg(long)]
    multicast: bool,
    /// Print each thing that happens as a JSON object on one line
    #[arg(long)]
    json: bool,
}

impl Arguments {
    fn is_shell(&self) -> bool {
        self.interactive || !self.commands.is_empty()
    }

    /// Where events go. The view needs a terminal, and a client that has no script of its own.
    fn destination(&self) -> Destination {
        let is_stdout = |path: &Path| [Path::new("-"), Path::new("/dev/stdout")].contains(&path);
        let is_scripted =
            self.is_shell() || self.json || self.speak.is_some() || self.seconds.is_some();
        if self.record.as_deref().is_some_and(is_stdout) {
            Destination::Stderr
        } else if self.live
            && !is_scripted
            && std::io::stdout().is_terminal()
            && std::io::stdin().is_terminal()
        {
            Destination::View(Rc::default())
        } else {
            Destination::Stdout
        }
    }
}

fn format_named(name: String) -> Result<Format, &'static str> {
    Format::SUPPORTED.iter().copied().find(|format| format.name() == name).ok_or("unknown codec")
}

/// The client's options. With `--url`, this logs in.
async fn options_for(arguments: &Arguments) -> Result<Options> {
    let find = |server: &String| {
        let found = server.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
        found.with_context(|| {
            format!("cannot find the server {server:?}; write it like 127.0.0.1:5060")
        })
    };
    let mut servers = arguments.server.iter().map(find).collect::<Result<Vec<_>>>()?;
    let read = |path: &PathBuf| {
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
    };
    let mut options = match &arguments.url {
        Some(url) => {
            let mut login = Login::new(url, &arguments.user, &arguments.password);
            login.authorities = arguments.authorities.as_ref().map(read).transpose()?;
            login.access_token = arguments.access_token.clone();
            Options::log_in(login).await.with_context(|| format!("cannot sign in at {url}"))?
        }
        None => Options::new(servers[0], &arguments.user, &arguments.password),
    };
    if !servers.is_empty() {
        options.server = servers.remove(0);
        (options.other_servers, options.tcp) = (servers, arguments.tcp);
        options.tls_authorities = arguments.tls.as_ref().map(read).transpose()?;
    } else if arguments.tcp || arguments.tls.is_some() {
        anyhow::bail!(
            "with --url, --tcp and --tls need a --server; the authorities for the URL go in --authorities"
        );
    }
    (options.local_address, options.priority) = (arguments.local_address, arguments.priority);
    (options.floor_key, options.srtp) = (arguments.floor_key, arguments.srtp);
    (options.answer, options.record) =
        (arguments.answer || arguments.live || arguments.is_shell(), arguments.is_shell());
    (options.multicast, options.access_token) =
        (arguments.multicast, arguments.access_token.clone());
    options.formats = arguments.codec.map_or(options.formats, |format| vec![format]);
    Ok(options)
}

pub fn run(arguments: Arguments) -> Result<()> {
    let script = arguments.commands.iter().map(|line| commands::parse(line));
    let script = script.collect::<Result<Vec<_>, _>>().unwrap_or_else(|error| error.exit());
    // Files and devices are tried before the call, so that nothing that is said is lost to a typing error.
    let speech = arguments.speak.as_deref().map(Speech::open).transpose()?;
    let mut recording = arguments.record.as_deref().map(Recording::open).transpose()?;
    let speaker = arguments.live.then(Playout::for_speaker);
    let microphone = Some(&*arguments.microphone).filter(|_| speech.is_none());
    let (health, mut devices) = tokio::sync::mpsc::channel(1);
    let open = |playout| devices::open(microphone, &arguments.speaker, playout, health);
    let microphone = speaker.clone().map(open).transpose()?.flatten();

    crate::block_on(async {
        let mut stop = pin!(crate::stop_signal()?);
        let client = tokio::select! {
            client = register(&arguments, speaker.filter(|_| arguments.speaker != devices::NONE), recording.as_ref()) => Rc::new(client?),
            () = &mut stop => return Ok(()),
        };
        let (destination, ringing, peak) = (arguments.destination(), Notify::new(), Cell::new(0));
        let output = Output::new(destination.clone(), arguments.json, arguments.is_shell());
        output.registered(if arguments.url.is_some() { client.user() } else { &arguments.user });
        let (calls, meter) =
            (Calls::new(client.clone(), output.clone()), microphone.as_ref().and(Some(&peak)));
        let work = async {
            match &destination {
                Destination::View(board) => {
                    view::run(&calls, &arguments, board.clone(), meter).await
                }
                _ if arguments.is_shell() => {
                    shell::run(&calls, &ringing, (!arguments.interactive).then_some(script)).await
                }
                _ => attendance::run(&calls, &arguments, speech).await,
            }
        };
        let has_view = matches!(destination, Destination::View(_));
        let picks_up = arguments.answer || arguments.live && !has_view && !arguments.is_shell();
        let outcome = LocalSet::new()
            .run_until(async {
                tokio::select! {
                    biased;
                    never = follow_notices(&calls, picks_up, &ringing) => never,
                    outcome = calls.answer_all() => outcome,
                    outcome = work => outcome,
                    () = speaking::relay(microphone, &calls, &peak) => Ok(()),
                    never = async {
                        while let Some((kind, works)) = devices.recv().await {
                            output.device(kind, works);
                        }
                        pending().await
                    } => never,
                    Some(outcome) = async { Some(recording.as_mut()?.closed().await) } => outcome,
                    () = stop => Ok(()),
                }
            })
            .await;
        let saved = finish(recording, &calls).await;
        drop(calls);
        if let Some(client) = Rc::into_inner(client) {
            let _ = tokio::time::timeout(GOODBYE, client.close()).await;
        }
        outcome.and(saved)
    })
}

async fn register(
    arguments: &Arguments,
    speaker: Option<Playout>,
    recording: Option<&Recording>,
) -> Result<Client> {
    let mut options = options_for(arguments).await?;
    options.playouts.extend(speaker);
    recording.into_iter().for_each(|recording| recording.connect(&mut options));
    let named = Some(arguments.server.join(" or ")).filter(|own| !own.is_empty());
    let servers = named.unwrap_or(options.server.to_string());
    Client::register(options).await.with_context(|| format!("cannot register with {servers}"))
}

/// Reports each notice, for ever. A private call that rings is answered if it `picks_up`, and else wakes `ringing`.
async fn follow_notices(calls: &Calls, picks_up: bool, ringing: &Notify) -> Result<()> {
    while let Ok(notice) = calls.client().next_notice().await {
        calls.output().notice(&notice);
        match notice {
            // The caller may have given up in the meantime, which is no error of ours.
            Notice::PrivateRinging { .. } if picks_up => _ = calls.client().pick_up(true).await,
            Notice::PrivateRinging { .. } | Notice::Ringing { .. } => ringing.notify_one(),
            _ => {}
        }
    }
    pending().await
}

/// Writes the last of what has been heard, if there has been a call.
async fn finish(recording: Option<Recording>, calls: &Calls) -> Result<()> {
    match (recording, calls.find(None)) {
        (Some(Recording::File(path, mixdown)), Ok(last)) => calls.output().save(
            Some(&*last).filter(|last| calls.have_all_been_with(subject(last))),
            &mixdown.samples(),
            &path,
        )?,
        (Some(recording), _) => recording.drain().await,
        (None, _) => {}
    }
    Ok(())
}
