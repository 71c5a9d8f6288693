//! baresip, a SIP phone that we did not write, as a listener on a host of its own.

use super::cluster::{eventually, id, words};
use super::network::{CLIENTS, Host, address, shell};
use anyhow::{Result, ensure};
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use tempfile::TempDir;
use tokio::task::JoinSet;

/// The user whose phone it is, which is its password too.
pub(super) const USER: &str = "dave";
const HOST: u8 = 110;
/// The port on which it takes commands.
const KEYS: u16 = 5555;
/// How often its recording is looked at.
const GLANCE: Duration = Duration::from_millis(10);
/// The length of a WAV file without sound.
const EMPTY: u64 = 80;

/// The phone's host, unless baresip is not installed.
pub(super) fn host() -> Result<Option<Host>> {
    if shell("command -v baresip").is_err() {
        eprintln!("warning: baresip is not installed, so the drill has no phone");
        return Ok(None);
    }
    let host = Host::new("phone", HOST)?;
    host.run("ethtool -K eth0 tx off")?;
    Ok(Some(host))
}

/// A call that baresip has dialled. It writes what it decodes to a file, so it hears while that grows.
pub(super) struct Phone {
    heard: Arc<Mutex<Vec<Instant>>>,
    _task: JoinSet<()>,
    _folder: TempDir,
}

impl Phone {
    /// Starts baresip anew on its host, if it has one, and has it dial a group.
    pub(super) async fn dial(
        host: &mut Option<Host>,
        server: Ipv4Addr,
        group: &str,
    ) -> Result<Option<Self>> {
        let Some(host) = host else { return Ok(None) };
        let (folder, own) = (tempfile::tempdir()?, host.address);
        let config = format!(
            "sip_listen {own}:5060\nnet_interface {own}\nmodule_path /usr/lib/baresip/modules\n\
             cons_listen {own}:{KEYS}\nmodule cons.so\nmodule g711.so\nmodule aubridge.so\nmodule sndfile.so\nmodule_tmp account.so\nmodule_app menu.so\n\
             snd_path .\naudio_source aubridge,mute\naudio_player aubridge,ear\naudio_alert aubridge,ear\n"
        );
        let account = format!(
            "<{}>;auth_pass={USER};outbound=\"sip:{server}\";audio_codecs=PCMU\n",
            id(USER)
        );
        std::fs::write(folder.path().join("config"), config)?;
        std::fs::write(folder.path().join("accounts"), account)?;
        host.kill();
        host.program = words("stdbuf -oL baresip -f .");
        host.start(folder.path())?;
        eventually("baresip to register", async || {
            let log = std::fs::read_to_string(folder.path().join("phone.log"))?;
            ensure!(log.contains("200 OK"), "it says {log}");
            Ok(())
        })
        .await?;
        let keys = UdpSocket::bind((address(CLIENTS.start), 0))?;
        keys.send_to(format!("/dial {}\n", id(group)).as_bytes(), (own, KEYS))?;

        let (heard, mut task) = (Arc::<Mutex<Vec<_>>>::default(), JoinSet::new());
        let (times, path) = (heard.clone(), folder.path().to_owned());
        task.spawn(async move {
            let mut before = 0;
            loop {
                tokio::time::sleep(GLANCE).await;
                let now = decoded_bytes(&path).unwrap_or(before);
                if now > std::mem::replace(&mut before, now) {
                    times.lock().unwrap_or_else(PoisonError::into_inner).push(Instant::now());
                }
            }
        });
        Ok(Some(Self { heard, _task: task, _folder: folder }))
    }

    /// The times at which it has decoded voice.
    pub(super) fn heard(&self) -> Vec<Instant> {
        self.heard.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// How much sound is in its recordings. It may begin another at each new offer.
fn decoded_bytes(folder: &Path) -> std::io::Result<u64> {
    let files = std::fs::read_dir(folder)?.flatten();
    let recordings = files.filter(|file| file.file_name().to_string_lossy().ends_with("-dec.wav"));
    recordings.map(|file| Ok(file.metadata()?.len().saturating_sub(EMPTY))).sum()
}
