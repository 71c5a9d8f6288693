//! A user who has logged in: its tokens, the keys of its identity, and which of its groups are protected.

use super::Login;
use super::configuration::Configuration;
use super::identity::Tokens;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, SystemTime};
use talkplane_mikey::{Certificate, IMessage, Key, KeySet, Opened};
use talkplane_sip::Protocol;
use talkplane_sip::mcptt::XmlProtection;
use talkplane_web::Web;

/// How long one HTTP request may take, which allows for a whole shift that signs in together.
const PATIENCE: Duration = Duration::from_secs(60);
/// The longest time between renewals. Keys are given for this period and the next, each of weeks.
const RENEW_AT_LEAST_EVERY: Duration = Duration::from_secs(12 * 3600);

/// What a renewal replaces.
#[derive(Clone)]
struct Issued {
    tokens: Tokens,
    /// The access token for every server but the KMS.
    service_token: String,
    /// The keys of the user's identity, oldest period first. There is one set at least.
    keys: Vec<Arc<KeySet>>,
    protected_groups: Vec<String>,
}

pub(crate) struct Account {
    authorities: Option<Vec<u8>>,
    site: Configuration,
    issued: Mutex<Issued>,
}

/// The copy of a certificate that this process has already, if any. Its tables are large, and slow to make.
fn shared(certificate: Certificate) -> Arc<Certificate> {
    static LAST: Mutex<Weak<Certificate>> = Mutex::new(Weak::new());
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    let shared = last
        .upgrade()
        .filter(|own| own.is_same_as(&certificate))
        .unwrap_or_else(|| certificate.into());
    *last = Arc::downgrade(&shared);
    shared
}

impl Issued {
    fn fetch(web: &Web, site: &Configuration, tokens: Tokens) -> Result<Self, String> {
        let ask = |request: &str| {
            let url = format!("{}/keymanagement/identity/v1/{request}", site.kms_url);
            web.post(&url, Some(&tokens.access), ("application/xml", ""))?
                .success(&format!("the KMS's {request}"))
        };
        let unusable = |cause| format!("the KMS's answer cannot be used: {cause}");
        let certificate = shared(Certificate::from_xml(ask("init")?.as_bytes()).map_err(unusable)?);
        let keys = KeySet::from_xml(ask("keyprov")?.as_bytes(), &certificate).map_err(unusable)?;
        let user = keys.first().ok_or("the KMS has given no keys")?.user();
        let service_token = if site.has_separate_kms() {
            tokens.without_keys(web, site)?.access
        } else {
            tokens.access.clone()
        };
        let protected_groups = site.protected_groups(web, user, &service_token)?;
        Ok(Self {
            tokens,
            service_token,
            keys: keys.into_iter().map(Arc::new).collect(),
            protected_groups,
        })
    }
}

impl Account {
    /// Logs in. It waits for the network.
    pub(super) fn open(login: Login) -> Result<Self, String> {
        if !["https://", "http://"].iter().any(|scheme| login.url.starts_with(scheme)) {
            return Err(format!("{:?} is not a URL like https://ptt.example.org:8443", login.url));
        }
        let web = Web::new(login.authorities.as_deref(), PATIENCE);
        let site = Configuration::fetch(&web, &login.url, login.authorities.is_some())?;
        let urls = [&site.authorisation_url, &site.token_url, &site.kms_url];
        if let Some(plain) = urls
            .into_iter()
            .find(|url| login.url.starts_with("https:") && !url.starts_with("https:"))
        {
            return Err(format!(
                "the site would have passwords or keys travel without TLS, to {}",
                plain.escape_debug()
            ));
        }
        let tokens = login
            .access_token
            .clone()
            .map_or_else(|| Tokens::log_in(&web, &site, &login), |own| Ok(Tokens::given(own)))?;
        let issued = Issued::fetch(&web, &site, tokens)?.into();
        Ok(Self { authorities: login.authorities, site, issued })
    }

    /// Gets new tokens and keys. It waits for the network.
    pub(crate) fn renew(&self) -> Result<(), String> {
        let (web, old) = (Web::new(self.authorities.as_deref(), PATIENCE), self.issued().clone());
        let mut new = Issued::fetch(&web, &self.site, old.tokens.renewed(&web, &self.site)?)?;
        // A message that was made just before a period's end is opened after it.
        let first = new.keys[0].period();
        new.keys.splice(..0, old.keys.into_iter().filter(|own| own.period() + 1 == first));
        *self.issued() = new;
        Ok(())
    }

    /// How long after one renewal the next is due.
    pub(crate) fn renewal_interval(&self) -> Duration {
        (self.issued().tokens.lifetime / 2).clamp(Duration::from_secs(1), RENEW_AT_LEAST_EVERY)
    }

    fn issued(&self) -> MutexGuard<'_, Issued> {
        self.issued.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The user's MCPTT ID.
    pub(crate) fn user(&self) -> String {
        self.issued().keys[0].user().into()
    }

    pub(crate) fn access_token(&self) -> String {
        self.issued().service_token.clone()
    }

    pub(super) fn protected_groups(&self) -> Vec<String> {
        self.issued().protected_groups.clone()
    }

    pub(super) fn sip_server(&self) -> (Protocol, SocketAddr) {
        self.site.sip
    }

    /// How the site wants XML bodies protected.
    pub(crate) fn xml_protection(&self) -> XmlProtection {
        self.site.xml
    }

    /// The MCPTT server's identity.
    pub(crate) fn server(&self) -> &str {
        &self.site.server
    }

    /// The group management server's identity.
    pub(super) fn group_server(&self) -> &str {
        &self.site.group_server
    }

    fn keys_at(&self, time: SystemTime) -> Result<Arc<KeySet>, &'static str> {
        let keys = self
            .issued()
            .keys
            .iter()
            .find(|own| own.period() == own.certificate().period_at(time))
            .cloned();
        keys.ok_or("the KMS has given no keys for this time; is the clock right?")
    }

    /// The MIKEY message that gives `receiver` a key.
    pub(super) fn seal(&self, key: &Key, receiver: &str) -> Result<Vec<u8>, String> {
        let now = SystemTime::now();
        self.keys_at(now)?
            .seal(key, receiver, None, now)
            .ok_or("the KMS's public key is unfit".into())
    }

    /// Opens a MIKEY message that `sender` must have signed, and says when it was made.
    pub(super) fn unseal(
        &self,
        message: &[u8],
        sender: &str,
    ) -> Result<(Opened, SystemTime), String> {
        let refused = |cause| format!("the MIKEY message {cause}");
        let message = IMessage::parse(message).map_err(refused)?;
        Ok((
            message.open(&*self.keys_at(message.time())?, sender).map_err(refused)?,
            message.time(),
        ))
    }
}
