//! The demo's servers: `talkplane serve` as child processes, each with a site file of its own.

use super::Network;
use super::traffic::{DISPATCHER, VISITOR};
use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;
use talkplane_client::{Client, Options};
use tokio::process::{Child, Command};

/// The fire brigade's users who play the scenes.
pub const CAST: [&str; 4] = ["engine1", "ladder2", "medic3", "chief"];
const MEDIA_PORTS: u16 = 200;

pub struct Server {
    pub sip: SocketAddr,
    process: Child,
    log: PathBuf,
}

/// A fire brigade's system, and its partner's.
pub struct Agencies {
    pub fire: Server,
    pub police: Server,
    pub api: SocketAddr,
    /// Where the fire brigade's handsets start from.
    pub url: String,
    folder: PathBuf,
}

pub async fn register(
    server: &Server,
    user: String,
    adjust: impl FnOnce(&mut Options),
) -> Result<Client> {
    let mut options = Options::new(server.sip, &user, "demo");
    adjust(&mut options);
    Client::register(options).await.with_context(|| format!("{user} cannot register"))
}

fn free_media_ports(host: Ipv4Addr) -> Result<String> {
    let is_free = |&first: &u16| {
        (first..first + MEDIA_PORTS).all(|port| UdpSocket::bind((host, port)).is_ok())
    };
    let first = (20_000..32_000)
        .step_by(MEDIA_PORTS.into())
        .find(is_free)
        .context("there are no free media ports")?;
    Ok(format!("{first}-{}", first + MEDIA_PORTS - 1))
}

impl Server {
    async fn start(
        name: &str,
        site: &str,
        [sip, partner]: [SocketAddr; 2],
        host: Ipv4Addr,
        folder: &Path,
    ) -> Result<Self> {
        let site = site
            .replace("{sip}", &sip.to_string())
            .replace("{partner}", &partner.to_string())
            .replace("{ports}", &free_media_ports(host)?);
        let [site_file, log_file] =
            ["toml", "log"].map(|kind| folder.join(name).with_extension(kind));
        std::fs::write(&site_file, site)
            .with_context(|| format!("cannot write {}", site_file.display()))?;
        let log = std::fs::File::create(&log_file)?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg("serve")
            .arg("--config")
            .arg(site_file)
            .env("TALKPLANE_LOG", "info")
            .env("RUNTIME_DIRECTORY", folder);
        let mut process =
            command.stdout(log.try_clone()?).stderr(log).kill_on_drop(true).spawn()?;

        for _ in 0..600 {
            let log = std::fs::read_to_string(&log_file)?;
            ensure!(process.try_wait()?.is_none(), "the server did not start:\n{log}");
            if log.contains(" ready sip=") {
                return Ok(Self { sip, process, log: log_file });
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        bail!("the server did not start within 30 s; see {}", log_file.display())
    }

    async fn stop(mut self) -> Result<()> {
        if let Some(id) = self.process.id() {
            kill(Pid::from_raw(id as i32), Signal::SIGTERM)?;
        }
        let status = self.process.wait().await?;
        ensure!(status.success(), "the server ended with {status}; see {}", self.log.display());
        Ok(())
    }
}

impl Agencies {
    /// Starts both servers. `more_tables` are added to the fire brigade's site file.
    pub async fn start(network: &Network, folder: &Path, more_tables: &str) -> Result<Self> {
        // The usual ports where they are free, since another server may be running.
        let host = Ipv4Addr::from(network.host());
        let bind = |port| UdpSocket::bind((host, port)).or_else(|_| UdpSocket::bind((host, 0)));
        let [ours, theirs] = [bind(5060)?, bind(5062)?].map(|socket| socket.local_addr());
        let (ours, theirs) = (ours?, theirs?);
        let listeners =
            [TcpListener::bind((host, 0))?, TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?];
        let [api, services] = listeners.map(|listener| listener.local_addr());
        let (api, services) = (api?, services?);

        let everyone = format!("{:?}", CAST.map(|name| format!("sip:{name}@example.org")));
        let fire = include_str!("fire.toml")
            .replace("{api}", &api.to_string())
            .replace("{services}", &services.to_string())
            .replace("{media}", network.media())
            .replace("{everyone}", &everyone)
            + more_tables;
        let fire = Server::start("fire", &fire, [ours, theirs], host, folder).await?;
        let police = include_str!("police.toml").replace("{host}", &host.to_string());
        let police = Server::start("police", &police, [theirs, ours], host, folder).await?;
        Ok(Self { fire, police, api, url: format!("http://{services}"), folder: folder.into() })
    }

    /// Says how to use the servers that have been left running.
    pub fn explain(&self, network: &Network, console: SocketAddr) -> Result<()> {
        let enter = match network {
            Network::Dpdk
                if std::fs::read_to_string("/proc/self/uid_map")?.trim_end().ends_with(" 1") =>
            {
                format!("nsenter -t {} -U -n --preserve-credentials ", std::process::id())
            }
            Network::Dpdk => format!("nsenter -t {} -n ", std::process::id()),
            Network::Sockets(_) => String::new(),
        };
        let client = format!(
            "{enter}{} client --server {} --password demo",
            std::env::current_exe()?.display(),
            self.fire.sip
        );
        println!(
            "\nThe servers stay up until Ctrl-C. Their site files and logs are beside the recordings. Try:"
        );
        println!("  {client} --user sip:ladder2@example.org --answer --record heard.wav");
        println!(
            "  {client} --user sip:engine1@example.org --call sip:fire@example.org --speak {}",
            self.folder.join("said-1.wav").display()
        );
        println!("  {} ctl --url {console} --token demo top", std::env::current_exe()?.display());
        println!(
            "\nThe console is at http://{console}/#token=demo&user={DISPATCHER}&password=demo"
        );
        println!(
            "It opens on the dispatcher's position. Hold the space bar to talk. \"Radio check\" says it back to you."
        );
        println!("A radio is at http://{console}/radio#user={VISITOR}&password=demo");
        Ok(())
    }

    pub async fn stop(self) -> Result<()> {
        self.police.stop().await.and(self.fire.stop().await)
    }
}
