//! `talkplane client`: one client, which reports what happens on standard output.

mod commands;
mod output;
mod recovery;
mod shell;

use anyhow::{Context, Result};
use clap::builder::{ArgPredicate, PossibleValuesParser, TypedValueParser};
use output::Output;
use std::net::{IpAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;
use talkplane_client::{Call, CallOptions, Callee, Client, Format, Login, Notice, Options, wav};
use tokio::sync::Notify;

/// Time for the last voice to reach listeners through a mixer, before leaving ends the call.
const LAST_WORD: Duration = Duration::from_millis(200);
/// How long a server that has gone away may hold up our exit.
const GOODBYE: Duration = Duration::from_secs(2);

/// The options that only `--call`, `--private` and `--answer` use.
const ONE_CALL: [&str; 4] = ["emergency", "speak", "record", "seconds"];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("role").required(true))]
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
    /// Call this group, or join its call
    #[arg(long, value_name = "GROUP", group = "role")]
    call: Option<String>,
    /// Make a private call to this user. Given several times, it goes to the first who answers
    #[arg(long, value_name = "USER", group = "role")]
    private: Vec<String>,
    /// Make the private call without floor control, so that both talk at once
    #[arg(long, conflicts_with_all = ["call", "answer", "commands", "interactive"])]
    full_duplex: bool,
    /// Do not protect the private call from end to end, so that it can reach a phone
    #[arg(long, requires = "url", conflicts_with_all = ["call", "answer", "commands", "interactive"])]
    clear_voice: bool,
    /// Wait for the server's invitation, and answer it
    #[arg(long, group = "role")]
    answer: bool,
    /// Carry out this command, and then the next that is given; `--do help` lists them
    #[arg(long = "do", value_name = "COMMAND", group = "role", conflicts_with_all = ONE_CALL)]
    commands: Vec<String>,
    /// Read the commands of --do from standard input, one on each line
    #[arg(long, group = "role", conflicts_with_all = ONE_CALL)]
    interactive: bool,
    /// The access token of service authorisation. With --url, it stands in for the login
    #[arg(long, env = "TALKPLANE_ACCESS_TOKEN", hide_env_values = true)]
    access_token: Option<String>,
    /// Make the call an emergency call
    #[arg(long, conflicts_with = "answer")]
    emergency: bool,
    /// Take the floor, speak this file, and release the floor
    #[arg(long, value_name = "WAV")]
    speak: Option<PathBuf>,
    /// Write what is heard to this file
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
    /// Listen to the group's multicast bearer, if the server offers one
    #[arg(long)]
    multicast: bool,
    /// Print each thing that happens as a JSON object on one line
    #[arg(long)]
    json: bool,
}

fn format_named(name: String) -> Result<Format, &'static str> {
    Format::SUPPORTED.iter().copied().find(|format| format.name() == name).ok_or("unknown codec")
}

/// The client's options. With `--url`, this logs in.
async fn options_for(arguments: &Arguments, is_shell: bool) -> Result<Options> {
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
        (arguments.answer || is_shell, arguments.record.is_some() || is_shell);
    (options.multicast, options.access_token) =
        (arguments.multicast, arguments.access_token.clone());
    options.formats = arguments.codec.map_or(options.formats, |format| vec![format]);
    Ok(options)
}

pub fn run(arguments: Arguments) -> Result<()> {
    let is_shell = arguments.interactive || !arguments.commands.is_empty();
    let script = arguments
        .commands
        .iter()
        .map(|line| commands::parse(line))
        .collect::<Result<Vec<_>, _>>()
        .unwrap_or_else(|error| error.exit());

    // Both files are tried before the call, so that nothing that is said is lost to a typing error.
    let speech = arguments.speak.as_deref().map(wav::read).transpose()?;
    if let Some(path) = &arguments.record {
        let file = std::fs::File::options().append(true).create(true).open(path);
        file.with_context(|| format!("cannot write {}", path.display()))?;
    }

    crate::block_on(async {
        let mut stop = pin!(crate::stop_signal()?);
        let register = async {
            let options = options_for(&arguments, is_shell).await?;
            let named = Some(arguments.server.join(" or ")).filter(|own| !own.is_empty());
            let servers = named.unwrap_or(options.server.to_string());
            Client::register(options)
                .await
                .with_context(|| format!("cannot register with {servers}"))
        };
        let client = tokio::select! {
            client = register => client?,
            () = &mut stop => return Ok(()),
        };
        let (output, ringing) = (Output { json: arguments.json }, Notify::new());
        output.registered(if arguments.url.is_some() { client.user() } else { &arguments.user });
        let work = async {
            if is_shell {
                let script = (!arguments.interactive).then_some(script);
                return shell::run(&client, output, &ringing, script, stop).await;
            }
            tokio::select! {
                call = join(&client, &arguments) => attend(&client, call?, &arguments, output, speech, stop).await,
                () = &mut stop => Ok(()),
            }
        };
        let notices = async {
            while let Ok(notice) = client.next_notice().await {
                output.notice(&notice);
                match notice {
                    // The caller may have given up in the meantime, which is no error of ours.
                    Notice::PrivateRinging { .. } if arguments.answer => {
                        _ = client.pick_up(true).await
                    }
                    Notice::PrivateRinging { .. } | Notice::Ringing { .. } => ringing.notify_one(),
                    _ => {}
                }
            }
            std::future::pending().await
        };
        let outcome = tokio::select! {
            biased;
            never = notices => never,
            outcome = work => outcome,
        };
        let _ = tokio::time::timeout(GOODBYE, client.close()).await;
        outcome
    })
}

fn call_options(arguments: &Arguments) -> CallOptions {
    let mut options = CallOptions::default();
    options.emergency = arguments.emergency;
    options.full_duplex = arguments.full_duplex;
    options.clear_voice = arguments.clear_voice;
    options
}

async fn join(client: &Client, arguments: &Arguments) -> Result<Call> {
    let options = call_options(arguments);
    let users: Vec<_> = arguments.private.iter().map(String::as_str).collect();
    let call = match (&arguments.call, users.as_slice()) {
        (Some(group), _) => {
            return client
                .call(group, options)
                .await
                .with_context(|| format!("cannot call {group}"));
        }
        (None, []) => return Ok(client.answer().await?),
        (None, [user]) => client.call_private(Callee::User(user), options).await,
        (None, users) => client.call_private(Callee::FirstToAnswer(users), options).await,
    };
    call.with_context(|| format!("cannot call {}", users.join(" or ")))
}

/// Takes part in a call. If the server loses a group's call, it goes on in the one that follows.
async fn attend(
    client: &Client,
    mut call: Call,
    arguments: &Arguments,
    output: Output,
    mut speech: Option<Vec<i16>>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let (mut stop, mut recording) = (pin!(stop), Vec::new());
    let outcome = loop {
        let has_speech = speech.is_some();
        let outcome = take_part(&call, arguments, output, speech.take(), &mut stop).await;
        recording.extend(call.recording());
        if has_speech || !call.was_lost() || call.is_private() {
            break outcome;
        }
        let back = async {
            let Some(group) = &arguments.call else { return client.answer().await };
            recovery::call_again(client, group, call_options(arguments)).await
        };
        call = tokio::select! {
            back = back => match back.context("cannot go back into the call") {
                Ok(back) => back,
                Err(error) => break Err(error),
            },
            () = &mut stop => break Ok(()),
        };
    };
    arguments.record.iter().try_for_each(|path| output.save(&call, &recording, path))?;
    outcome
}

async fn take_part(
    call: &Call,
    arguments: &Arguments,
    output: Output,
    speech: Option<Vec<i16>>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    output.call_began(call);
    let (has_speech, has_spoken) = (speech.is_some(), std::cell::Cell::new(false));
    let report = async {
        while let Some(event) = call.next_event().await {
            output.event(call, &event);
        }
        output.call_ended(call, false);
        anyhow::ensure!(
            has_spoken.get() || !has_speech,
            "the call ended before the whole file was spoken"
        );
        Ok(())
    };
    let act = async {
        if let Some(speech) = speech {
            call.take_floor().await?;
            call.speak(speech).await.context("the file was cut short")?;
            has_spoken.set(true);
            call.release().await;
        }
        match arguments
            .seconds
            .map(|seconds| Duration::from_secs(seconds.into()))
            .or(has_speech.then_some(LAST_WORD))
        {
            Some(time) => tokio::time::sleep(time).await,
            None => std::future::pending().await,
        }
        Ok(())
    };
    tokio::select! {
        biased;
        outcome = report => outcome,
        outcome = act => outcome,
        () = stop => Ok(()),
    }
}
