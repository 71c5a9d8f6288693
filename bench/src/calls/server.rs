//! The server under test: both planes, as `talkplane serve` runs them, in this process.

use super::core::{CALLERS, CORE};
use anyhow::{Context, Result, anyhow};
use serde_json::{from_value, json};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::thread::JoinHandle;
use talkplane_controlplane::directory::Directory;
use talkplane_controlplane::{self as control};
use talkplane_dataplane::port::socket;
use talkplane_dataplane::table::PortPlan;
use talkplane_dataplane::{DataPlane, Settings, usable_cores};
use talkplane_sip::Protocol;
use tokio::sync::oneshot;

pub(super) const DOMAIN: &str = "example.org";
pub(super) const PASSWORD: &str = "bench";

pub(super) fn id(name: impl std::fmt::Display) -> String {
    format!("sip:{name}@{DOMAIN}")
}

pub(super) struct Server {
    pub(super) sip: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<Result<()>>)>,
}

/// Numbered users, with a chat for each caller and a group of each size; and three named ones.
fn directory(sizes: [usize; 2]) -> Result<Directory> {
    let numbered = (0..sizes[1].max(CALLERS)).map(|user| {
        let groups =
            sizes.iter().filter(|&&size| user < size).map(|size| id(format_args!("group{size}")));
        json!({"id": id(user), "affiliate": Vec::from_iter(groups)})
    });
    let named = ["talker", "listener", "latecomer"].map(id);
    let users = numbered.chain(
        named
            .iter()
            .map(|user| json!({"id": user, "password": PASSWORD, "affiliate": [id("crew")]})),
    );
    let chats = (0..CALLERS).map(|user| json!({"id": id(format_args!("chat{user}")), "model": "chat", "members": [id(user)]}));
    let groups = sizes.map(|size| json!({"id": id(format_args!("group{size}")), "members": Vec::from_iter((0..size).map(id))}));
    let groups = chats.chain(groups).chain([json!({"id": id("crew"), "members": named})]);
    Directory::new(DOMAIN, from_value(users.collect())?, from_value(groups.collect())?)
        .map_err(|faults| anyhow!("{faults:?}"))
}

impl Server {
    pub(super) fn start(sizes: [usize; 2]) -> Result<Self> {
        let sip = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let open = |first: u16| {
            let cores = usable_cores().pop().into_iter().collect();
            let media = Settings::new(
                vec!["127.0.0.1/8".parse().ok()?],
                PortPlan::new(first..=first + 99, 1)?,
                cores,
            );
            Some((socket::open(&media).ok()?, media))
        };
        let (ports, media) = (20_000..32_000)
            .step_by(100)
            .find_map(open)
            .context("there are no free media ports")?;
        let mut settings =
            control::Settings::new(DOMAIN.into(), vec![(Protocol::Udp, sip), (Protocol::Tcp, sip)]);
        settings.trusted = vec![CORE.into()];
        let (directory, (stop, stopped), (ready, is_ready)) =
            (directory(sizes)?, oneshot::channel(), oneshot::channel());
        let thread = std::thread::spawn(move || {
            super::block_on(async {
                let server = control::Server::bind(settings, directory, &media).await?;
                let (plane, controller) = DataPlane::start(&media, ports, None)?;
                plane.step_aside()?;
                let _ = ready.send(());
                Ok(server.run(controller, plane.monitor(), async { _ = stopped.await }).await?)
            })
        });
        match is_ready.blocking_recv() {
            Ok(()) => Ok(Self { sip, running: Some((stop, thread)) }),
            Err(_) => Err(thread
                .join()
                .ok()
                .and_then(Result::err)
                .unwrap_or(anyhow!("the server did not start"))),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
