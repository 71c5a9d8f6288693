//! Whether the site file, as it is now, lets this server's next run carry on its calls.

use super::Site;
use super::addresses::{self, Listener};
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};

/// What a running server has, which its successor will need or be given.
pub struct Succession {
    file: PathBuf,
    state: Option<PathBuf>,
    listeners: Vec<Listener>,
}

impl Succession {
    pub fn of(file: &Path, running: &Site) -> Self {
        let (state, listeners) =
            (running.control.state.clone(), addresses::listeners(&running.control));
        Self { file: file.into(), state, listeners }
    }

    /// Says why a restart would end the calls. A file that this release cannot read is left to its successor's check.
    pub fn check(&self) -> Result<(), String> {
        let obstacle = Site::load(&self.file).ok().and_then(|next| self.obstacle(&next));
        obstacle.map_or(Ok(()), |why| Err(format!("{why}, so nothing has changed")))
    }

    fn obstacle(&self, next: &Site) -> Option<String> {
        if next.control.state != self.state {
            return Some("`state` has changed, which takes a stop and a start".into());
        }
        if let Some((key, address)) = addresses::absent(next).first() {
            return Some(format!("this machine does not have {address}, which is in {key}"));
        }
        // A port that this run holds is free for the next.
        let is_ours = |&(_, is_udp, next): &Listener| {
            self.listeners.iter().any(|own| own.1 == is_udp && own.2.port() == next.port())
        };
        let mut new = addresses::listeners(&next.control).into_iter().filter(|own| !is_ours(own));
        new.find_map(|(key, is_udp, address)| {
            let error = if is_udp {
                UdpSocket::bind(address).err()
            } else {
                TcpListener::bind(address).err()
            };
            Some(format!("{address} of {} cannot be opened: {}", key.join("."), error?))
        })
    }
}
