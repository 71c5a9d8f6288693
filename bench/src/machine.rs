//! What a benchmark needs to know of the machine and of its own process.

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

fn proc_field(file: &str, name: &str) -> Option<String> {
    let text = std::fs::read_to_string(file).ok()?;
    Some(text.lines().find_map(|line| line.strip_prefix(name)?.split_once(':'))?.1.trim().into())
}

/// What names a run, so that someone else can repeat it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Run {
    date: String,
    version: String,
    dpdk_version: Option<String>,
    kernel: String,
    cpu: String,
    online_cores: String,
    /// What two processes on one machine have in common.
    pub(crate) boot_id: String,
    pub(crate) command: String,
}

impl Run {
    pub(crate) fn this() -> Self {
        let read = |file| std::fs::read_to_string(file).unwrap_or_default().trim().to_string();
        let words = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
        let build = if cfg!(debug_assertions) { ", debug build" } else { "" };
        Self {
            date: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            version: format!("talkplane {}{build}", env!("CARGO_PKG_VERSION")),
            dpdk_version: dpdk_version(),
            kernel: read("/proc/sys/kernel/osrelease"),
            cpu: cpu(),
            online_cores: read("/sys/devices/system/cpu/online"),
            boot_id: read("/proc/sys/kernel/random/boot_id"),
            command: Vec::from_iter(["talkplane".into()].into_iter().chain(words)).join(" "),
        }
    }

    /// Each fact with its name, for a table.
    pub(crate) fn facts(&self) -> [(&'static str, String); 6] {
        let versions =
            Vec::from_iter([&self.version].into_iter().chain(&self.dpdk_version).cloned());
        [
            ("cpu", self.cpu.clone()),
            ("cores online", self.online_cores.clone()),
            ("kernel", self.kernel.clone()),
            ("version", versions.join("; ")),
            ("date", self.date.clone()),
            ("command", self.command.clone()),
        ]
    }
}

pub(crate) fn cpu() -> String {
    proc_field("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.into())
}

/// The clock that the kernel reports. A boosting core runs more cycles than this counts.
pub(crate) fn hertz() -> Option<f64> {
    Some(1e6 * proc_field("/proc/cpuinfo", "cpu MHz")?.parse::<f64>().ok()?)
}

pub(crate) fn free_memory() -> Option<usize> {
    Some(
        1024 * proc_field("/proc/meminfo", "MemAvailable")?
            .strip_suffix(" kB")?
            .parse::<usize>()
            .ok()?,
    )
}

pub(crate) fn dpdk_version() -> Option<String> {
    #[cfg(feature = "dpdk")]
    return Some(talkplane_dataplane::port::dpdk::version());
    #[cfg(not(feature = "dpdk"))]
    None
}

/// Bytes of heap in use, with the allocator's own overhead.
#[allow(unsafe_code)]
pub(crate) fn heap() -> usize {
    // SAFETY: the call takes nothing, and returns plain numbers.
    let info = unsafe { libc::mallinfo2() };
    info.uordblks + info.hblkhd
}

/// The processor time that a process has used, in the kernel too.
pub(crate) fn cpu_seconds(process: u32) -> Result<f64> {
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(process.try_into()?))?;
    Ok(Duration::from(clock.now()?).as_secs_f64())
}

/// The processor time of a process's first thread, to the nanosecond. In a server, that is the control thread.
pub(crate) fn main_thread_seconds(process: u32) -> Result<f64> {
    let statistics = std::fs::read_to_string(format!("/proc/{process}/schedstat"))?;
    Ok(statistics.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9)
}

/// Packets that have left by any interface but loopback, in this network namespace.
pub(crate) fn packets_sent() -> Result<u64> {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev")?;
    let interfaces = table
        .lines()
        .filter_map(|line| line.split_once(':'))
        .filter(|(name, _)| name.trim() != "lo");
    Ok(interfaces
        .filter_map(|(_, counts)| counts.split_whitespace().nth(9)?.parse::<u64>().ok())
        .sum())
}

/// The most memory that a process has had resident.
pub(crate) fn peak_megabytes(process: u32) -> Option<f64> {
    let kibibytes = proc_field(&format!("/proc/{process}/status"), "VmHWM")?;
    Some(kibibytes.strip_suffix(" kB")?.parse::<f64>().ok()? * 1024.0 / 1e6)
}

/// A process that ends when this is dropped.
pub(crate) struct Child(pub(crate) std::process::Child);

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) fn allow_many_files() -> Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most, most)?)
}

/// Runs a benchmark in a process of its own, since DPDK starts only once in each.
pub(crate) fn run_bench(arguments: &str) -> Result<Value> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command
        .arg("bench")
        .args(arguments.split_whitespace())
        .args((!arguments.contains("--json")).then_some("--json"))
        .stdin(Stdio::null())
        .output()?;
    ensure!(
        output.status.success(),
        "`bench {arguments}` failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    serde_json::from_slice(&output.stdout).context("a benchmark printed no JSON")
}
