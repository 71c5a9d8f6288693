//! Further systems beside the lab's own, each a server on sockets at an address of its own.

use super::{Lab, SIP, shell};
use std::net::{IpAddr, SocketAddr};

const OTHERS: [&str; 2] = ["police", "ems"];

fn number_of(domain: &str) -> Option<u16> {
    OTHERS.iter().position(|other| *other == domain).map(|index| 3 + index as u16)
}

/// Where a user's own system takes SIP from a host.
pub fn sip_address(user: &str, host: IpAddr) -> SocketAddr {
    match user.rsplit('@').next().and_then(number_of) {
        Some(number) => format!("198.51.100.{number}:5060"),
        None if host.is_ipv4() => SIP.into(),
        None => "[2001:db8::2]:5060".into(),
    }
    .parse()
    .unwrap()
}

/// A table for the site file. Unless `more` says otherwise, a slow machine never gets it given up.
pub fn partner(domain: &str, more: &str) -> String {
    let address = sip_address(domain, [0; 4].into());
    let keep_alive = if more.contains("keep_alive") { "" } else { "keep_alive = '10s'" };
    format!(
        "[[partner]]\ndomain = '{domain}'\naddress = 'udp:{address}'\npassword = 'shared'\npriority = 9\n{keep_alive}\n{more}\n"
    )
}

impl Lab {
    /// Starts the system `police` or `ems`. Each user is a name, and more lines for its table.
    pub fn beside(&self, domain: &str, users: &[(&str, &str)], more: &str) -> Self {
        let (number, folder) = (number_of(domain).unwrap(), tempfile::tempdir().unwrap());
        shell(&format!("ip address replace 198.51.100.{number}/24 dev tp1"));
        let user = |(name, more): &(&str, &str)| {
            format!("[[user]]\nid = 'sip:{name}@{domain}'\npassword = '{name}-secret'\n{more}\n")
        };
        let tls = if more.contains("[tls]") {
            format!(", 'tls:198.51.100.{number}:5061'")
        } else {
            String::new()
        };
        let site = format!(
            "domain = '{domain}'\n[sip]\nlisten = ['udp:198.51.100.{number}:5060', 'tcp:198.51.100.{number}:5060'{tls}]
            [api]\nlisten = '127.0.0.1:808{number}'\ntoken = 'token'
            [media]\ndriver = 'socket'\naddress = '198.51.100.{number}/24'\nports = '20000-20039'\nmax_legs = 1000\n{}{more}",
            users.iter().map(user).collect::<String>()
        );
        std::fs::write(folder.path().join("site.toml"), site).unwrap();
        Self::serve(folder, 8080 + number)
    }
}
