//! Child processes, which end with the test and show their output if it fails.

use super::eventually;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::os::fd::OwnedFd;
use std::process::{Child, ChildStdin, Command, Stdio};
use tempfile::NamedTempFile;

pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self::reading(command, Stdio::null(), None)
    }

    /// Returns its standard input too.
    pub fn interactive(command: &mut Command) -> (Self, ChildStdin) {
        let mut process = Self::reading(command, Stdio::piped(), None);
        let input = process.child.stdin.take().unwrap();
        (process, input)
    }

    /// The socket is its standard input and output.
    pub fn on_socket(command: &mut Command, socket: OwnedFd) -> Self {
        Self::reading(command, socket.try_clone().unwrap().into(), Some(socket.into()))
    }

    fn reading(command: &mut Command, input: Stdio, results: Option<Stdio>) -> Self {
        let log = tempfile::Builder::new().append(true).tempfile().unwrap();
        let output = || log.as_file().try_clone().unwrap();
        let child = command
            .stdin(input)
            .stdout(results.unwrap_or_else(|| output().into()))
            .stderr(output())
            .spawn();
        Self {
            child: child.unwrap_or_else(|error| {
                panic!("{command:?}: {error}; scripts/test installs the tests' peers")
            }),
            log,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into()
    }

    pub fn wait_for(&mut self, text: &str) {
        eventually(text, || {
            let (ended, found) = (self.child.try_wait().unwrap(), self.output().contains(text));
            assert!(found || ended.is_none(), "the process ended without printing {text:?}");
            found.then_some(())
        });
    }

    pub fn terminate(&self) {
        self.signal(Signal::SIGTERM);
    }

    /// Sends a signal. The process must not have been waited for, or its ID could be another's by now.
    /// Puts each of its threads ahead of every other process's.
    pub fn favour(&self) {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
        let threads = threads.map(|thread| thread.unwrap().file_name());
        let renice =
            Command::new("renice").args(["--priority", "-20", "-p"]).args(threads).output();
        // A thread may have ended meanwhile.
        assert!(String::from_utf8_lossy(&renice.unwrap().stdout).contains("new priority -20"));
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Waits for it to end, and returns its exit code.
    pub fn finish(&mut self) -> Option<i32> {
        eventually("a process to end", || self.child.try_wait().unwrap()).code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            println!(
                "---- process {} ----\n{}",
                self.id(),
                lines[lines.len().saturating_sub(40)..].join("\n")
            );
        }
        self.kill();
    }
}

/// Runs a command that must succeed, and returns its standard output.
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).to_string());
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout
}

/// Builds one of the lab's C programs against a library, and returns its path.
pub(super) fn compile(name: &str, library: &str) -> String {
    let program = format!("{}/{name}", env!("CARGO_TARGET_TMPDIR"));
    let source = format!("{}/tests/product/lab/{name}.c", env!("CARGO_MANIFEST_DIR"));
    // Tests in other processes may be running the program, so it is replaced and not overwritten.
    let built = format!("{program}.{}", std::process::id());
    run(Command::new("cc")
        .args(["-Wall", "-Wextra", "-Werror", &source, "-l", library, "-o", &built]));
    std::fs::rename(built, &program).unwrap();
    program
}

/// Runs a command that must exit with 1, and returns what it printed.
pub fn fails(command: &mut Command) -> String {
    let mut process = Process::spawn(command);
    assert_eq!(process.finish(), Some(1), "{command:?}");
    process.output()
}

#[track_caller]
pub fn assert_holds(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "there is no {part:?} in:\n{text}");
    }
}
