//! A certificate authority, run by OpenSSL.

use super::shell;
use tempfile::TempDir;

const NEW_KEY: &str =
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";

pub struct Authority(TempDir);

impl Authority {
    pub fn new() -> Self {
        let authority = Self(tempfile::tempdir().unwrap());
        let root = authority.path("root");
        shell(&format!("{NEW_KEY} -subj /CN=root -keyout {root}.key -out {root}.pem"));
        authority
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Makes or renews a domain's certificate. Returns its path, short of `.pem` or `.key`.
    pub fn certify(&self, domain: &str) -> String {
        let (root, own) = (self.path("root"), self.path(domain));
        shell(&format!(
            "{NEW_KEY} -subj /CN={domain} -keyout {own}.key -out {own}.pem -CA {root}.pem -CAkey {root}.key \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:{domain},IP:127.0.0.1"
        ));
        own
    }

    /// A table for a site file.
    pub fn table(&self, domain: &str) -> String {
        let (root, own) = (self.path("root.pem"), self.certify(domain));
        format!("[tls]\ncertificate = '{own}.pem'\nkey = '{own}.key'\nauthorities = '{root}'\n")
    }
}
