//! SRTP as libsrtp2 speaks it, through a small C program.

use super::Process;
use super::process::compile;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::LazyLock;

static PROGRAM: LazyLock<String> = LazyLock::new(|| compile("libsrtp", "srtp2"));

/// One direction of one master key.
pub struct Libsrtp {
    pipe: BufReader<UnixStream>,
    _process: Process,
}

impl Libsrtp {
    pub fn new(suite: &str, key_and_salt: &[u8], mki: Option<&str>) -> Self {
        let ((ours, theirs), mut command) = (UnixStream::pair().unwrap(), Command::new(&*PROGRAM));
        command.args([suite, &hex::encode(key_and_salt)]).args(mki);
        Self {
            pipe: BufReader::new(ours),
            _process: Process::on_socket(&mut command, theirs.into()),
        }
    }

    #[track_caller]
    pub fn protect(&mut self, packet: &[u8]) -> Vec<u8> {
        self.apply(['p', 'P'], packet)
    }

    #[track_caller]
    pub fn unprotect(&mut self, packet: &[u8]) -> Vec<u8> {
        self.apply(['u', 'U'], packet)
    }

    #[track_caller]
    fn apply(&mut self, actions: [char; 2], packet: &[u8]) -> Vec<u8> {
        let (action, mut answer) =
            (actions[usize::from((200..208).contains(&packet[1]))], String::new());
        writeln!(self.pipe.get_mut(), "{action}{}", hex::encode(packet)).unwrap();
        assert!(self.pipe.read_line(&mut answer).unwrap() > 0, "libsrtp2 did not start");
        assert!(!answer.starts_with('!'), "libsrtp2 gave error {answer} for {packet:02x?}");
        hex::decode(answer.trim()).unwrap()
    }
}
