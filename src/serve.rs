//! `talkplane serve`: starts the planes that the site file asks for, and stops them in order.

use crate::restart::Successor;
use crate::site::{Driver, Site, Succession, host};
use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use talkplane_controlplane::cluster::Node;
use talkplane_controlplane::directory::Directory;
use talkplane_controlplane::{self as control, Server};
use talkplane_dataplane::port::socket;
use talkplane_dataplane::{Controller, DataPlane, Settings, StartError};
use talkplane_recording::{Recorder, RecordingSettings};
use tokio::signal::unix::{Signal, SignalKind, signal};

pub fn run(path: &Path) -> Result<()> {
    let site = Site::load(path)?;
    let reload = reloader(path.into(), &site);
    let succession = Succession::of(path, &site);
    let Site { control, directory, media, recording, warnings, .. } = site;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    host::socket_buffers().into_iter().for_each(log_finding);
    raise_file_limit()?;
    let successor = Successor::prepare()?;
    crate::block_on(async {
        let stop = crate::stop_signal()?;
        let signals = (signal(SignalKind::hangup())?, signal(SignalKind::user_defined1())?);
        let listen: Vec<_> = control
            .listen
            .iter()
            .map(|(protocol, address)| format!("{protocol}:{address}"))
            .collect();
        let (listen, cores) = (
            listen.join(" "),
            media.as_ref().map(|(media, _)| media.cores.clone()).unwrap_or_default(),
        );
        if let (None, Some((media, driver))) = (&control.cluster, &media) {
            let mut server = Server::bind(control, directory, media, reload).await?;
            let ((users, groups), handle) = (server.size(), server.handle());
            let (running, controller) = Media::start(driver, media, &recording)?;
            let plane = &running.plane;
            server.share_archive(running.recorder.reader());
            favour_sip(Some(plane));
            tracing::info!(sip = listen, ?cores, users, groups, "ready");
            let obeys = obey(
                signals,
                async || handle.reload().await,
                async || handle.drain_and_stop().await,
            );
            let accepts = successor.check(path);
            let check = move || accepts().and_then(|()| succession.check());
            let restarts = tokio::select! {
                outcome = server.run_until_restart(check, controller, plane.monitor(), stop) => outcome?,
                () = obeys => false,
            };
            if restarts {
                tracing::info!("restarting");
                // A card must have stopped before the memory that it writes to is given up.
                drop(running);
                return Err(successor.take_over());
            }
        } else {
            let mut node = Node::bind(control, directory, reload)?;
            let started =
                media.as_ref().map(|(media, driver)| Media::start(driver, media, &recording));
            let ((running, controller), handle) = (started.transpose()?.unzip(), node.handle());
            running.iter().for_each(|own| node.share_archive(own.recorder.reader()));
            let plane = running.as_ref().map(|own| &own.plane);
            if favour_sip(plane) {
                node.favour_leader();
            }
            let media = media.iter().zip(controller).zip(plane).next();
            let media =
                media.map(|(((media, _), controller), plane)| (media, controller, plane.monitor()));
            tracing::info!(sip = listen, ?cores, "ready");
            let obeys =
                obey(signals, async || handle.reload().await, async || handle.drain_and_stop());
            tokio::select! {
                outcome = node.run(media, stop) => outcome?,
                () = obeys => {}
            }
        }
        tracing::info!("stopped");
        Ok(())
    })
}

/// Media sockets and connections each need more descriptors than the usual soft limit.
pub fn raise_file_limit() -> Result<()> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?)
}

/// Puts this thread, which carries SIP, ahead of the others, unless it shares its core with a worker. True if it is.
fn favour_sip(plane: Option<&DataPlane>) -> bool {
    plane.is_none_or(DataPlane::has_spare_cores)
        && talkplane_dataplane::outweigh_others()
            .inspect_err(|error| {
                tracing::info!(%error, "SIP runs at normal priority; a nice limit of -5 would put it ahead of imports")
            })
            .is_ok()
}

fn reloader(
    path: PathBuf,
    first: &Site,
) -> impl Fn() -> Result<(control::Settings, Directory), String> + use<> {
    let fixed = first.fixed_keys();
    move || {
        let site = Site::load(&path).map_err(|error| format!("{error:#}"))?;
        for ((key, _), _) in fixed.iter().zip(site.fixed_keys()).filter(|(then, now)| *then != now)
        {
            tracing::warn!("{key} has changed, which takes effect only after a restart");
        }
        Ok((site.control, site.directory))
    }
}

/// Acts on signals. SIGHUP reloads the site file. SIGUSR1 drains the server, and then stops it.
async fn obey(
    (mut hangups, mut drains): (Signal, Signal),
    reload: impl AsyncFn() -> Result<(), String>,
    drain: impl AsyncFn(),
) {
    loop {
        tokio::select! {
            _ = hangups.recv() => match reload().await {
                Ok(()) => tracing::info!("the site file was reloaded"),
                Err(error) => tracing::error!(error, "the site file was not reloaded, and nothing has changed"),
            },
            _ = drains.recv() => drain().await,
        }
    }
}

fn log_finding((what, command): host::Finding) {
    tracing::warn!("on this machine, {what}. As root, run: {command}");
}

/// A running data plane and its recorder. They stop in this order, so that the last voice is written.
struct Media {
    plane: DataPlane,
    recorder: Recorder,
}

impl Media {
    fn start(
        driver: &Driver,
        settings: &Settings,
        recording: &RecordingSettings,
    ) -> Result<(Self, Controller)> {
        let started = start_driver(driver, settings);
        if matches!(started, Err(StartError::Driver(_))) {
            host::obstacles(settings, driver).into_iter().for_each(log_finding);
        }
        let (plane, mut controller) = started.map_err(with_remedy)?;
        plane.step_aside().context("cannot move the control plane off the workers' cores")?;
        let feed = controller.take_feed().context("the data plane records nothing")?;
        let recorder =
            Recorder::start(recording.clone(), feed).context("cannot start the recorder")?;
        Ok((Self { plane, recorder }, controller))
    }
}

fn start_driver(
    driver: &Driver,
    settings: &Settings,
) -> Result<(DataPlane, Controller), StartError> {
    DataPlane::check_cores(settings)?;
    match driver {
        Driver::Socket => {
            DataPlane::start(settings, socket::open(settings)?, Some(socket::device(settings)))
        }
        #[cfg(feature = "dpdk")]
        Driver::Dpdk(arguments) => {
            let (device, ports) = talkplane_dataplane::port::dpdk::open(settings, arguments)?;
            DataPlane::start(settings, ports, Some(device))
        }
    }
}

/// Says which key of the site file is behind a failure.
fn with_remedy(error: StartError) -> anyhow::Error {
    let remedy = match &error {
        StartError::Bind(_, cause) if cause.kind() == ErrorKind::AddrInUse => {
            "stop whatever uses it, or change media.ports"
        }
        StartError::Bind(_, cause) if cause.kind() == ErrorKind::AddrNotAvailable => {
            "set media.address to an address of this host"
        }
        StartError::Bind(..) => "check media.ports, and the limit on open files",
        StartError::NoSuchCore(..) => "change media.cores or media.mixer_cores",
        StartError::Driver(_) => "DPDK's arguments are in media.eal",
        _ => return error.into(),
    };
    anyhow::anyhow!("{error}; {remedy}")
}
