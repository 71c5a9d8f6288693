//! Replacing this process by the program as it is now installed. The process keeps its ID, so its supervisor sees no end.

use anyhow::{Context, Result, anyhow};
use nix::libc;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{Sender, channel};
use std::thread::JoinHandle;

/// The program that would follow this one.
pub struct Successor {
    program: PathBuf,
    order: Sender<()>,
    thread: JoinHandle<Option<std::io::Error>>,
}

impl Successor {
    /// Notes where the program is installed. It must be called before this thread's cores or priority change.
    ///
    /// The successor inherits those from the thread that starts it, so one is set aside for that now.
    pub fn prepare() -> Result<Self> {
        // A link such as /usr/bin/talkplane may point to another file by then.
        let named = std::env::args_os().next().map(PathBuf::from);
        let program = match named.filter(|path| path.components().count() > 1 && path.is_file()) {
            Some(path) => path,
            None => std::env::current_exe().context("cannot find this program's file")?,
        };
        let mut command = Command::new(&program);
        command.args(std::env::args_os().skip(1));
        let (order, orders) = channel();
        let wait = move || orders.recv().ok().map(|()| command.exec());
        let thread = std::thread::Builder::new().name("restart".into()).spawn(wait)?;
        Ok(Self { program, order, thread })
    }

    /// The function that asks it whether it runs here, and accepts a site file.
    pub fn check(&self, site: &Path) -> impl Fn() -> Result<(), String> + use<> {
        let (program, site) = (self.program.clone(), site.to_owned());
        move || {
            let mut check = Command::new(&program);
            check.args(["check", "--elsewhere", "--config"]).arg(&site).stdin(Stdio::null());
            let program = program.display();
            let output =
                check.output().map_err(|error| format!("cannot run {program}: {error}"))?;
            if output.status.success() {
                return Ok(());
            }
            let cause = String::from_utf8_lossy(&output.stderr);
            Err(format!(
                "{program} would not start ({}), so nothing has changed:\n{}",
                output.status,
                cause.trim()
            ))
        }
    }

    /// Starts it in this one's place. It returns only if that fails.
    pub fn take_over(self) -> anyhow::Error {
        if let Err(error) = close_files_on_exec() {
            tracing::warn!(%error, "open files cannot be listed, so DPDK may find its devices in use");
        }
        crate::log::finish();
        let _ = self.order.send(());
        let cause = self.thread.join().ok().flatten().map(|error| error.to_string());
        anyhow!("cannot start {}: {}", self.program.display(), cause.unwrap_or_default())
    }
}

/// Keeps every file but the standard three from the successor. DPDK opens its devices and locks without that flag.
#[allow(unsafe_code)]
fn close_files_on_exec() -> std::io::Result<()> {
    for entry in std::fs::read_dir("/proc/self/fd")? {
        if let Ok(descriptor @ 3..) = entry?.file_name().to_string_lossy().parse() {
            // SAFETY: it touches no memory and closes nothing now, and only fails if the descriptor has gone.
            unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
        }
    }
    Ok(())
}
