//! A handset's service authorisation, which shares its CSK, and its subscription to group keys (TS 24.379 7.2, TS 24.481 6.3.13).
//!
//! Both are checked after each REGISTER, and made anew if the server has lost them.

use super::notifier::Notifier;
use super::user_agent::{RequestId, Response, UserAgent};
use crate::handset::Keyring;
use crate::task::Reply;
use crate::{Error, Notice};
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_sip::mcptt::{Body, ClientSettings, Info, Presence, ResourceList, xml};
use talkplane_sip::{Dialog, Message, random_token};

/// The folder of the keys of all the user's groups.
const ALL_KEYS: &str = "org.3gpp.MCPTT-GKTP/";
const XCAP_DIFF: (&str, &str) = ("application/xcap-diff+xml", "urn:ietf:params:xml:ns:xcap-diff");
const GKTP: &str = "urn:3gpp:ns:mcpttGKTP:1.0";
/// The silence after which the server may have given up on a NOTIFY, and with it on the subscription.
const LONG_SILENCE: Duration = Duration::from_secs(31);
/// How long a user waits for a busy server and for its groups' keys, and how often such a server is asked.
const PATIENCE: Duration = Duration::from_secs(120);
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// The subscription to group keys.
struct Subscription {
    tag: String,
    request: RequestId,
    dialog: Option<Dialog>,
}

pub(super) struct Authorisation {
    keyring: Arc<Keyring>,
    notifier: Notifier,
    /// Whether the user answers by hand. `None` until it has signed in, and once it has logged off.
    manual_answer: Option<bool>,
    /// Whether the server has yet to be told that.
    has_news: bool,
    /// Whether the server has taken our CSK. That goes with a REGISTER, so that no invitation comes before it.
    has_shared_csk: bool,
    /// The entity tag of our publication, while the server has it.
    tag: Option<String>,
    /// The REGISTER or PUBLISH that has no response yet.
    publishing: Option<RequestId>,
    subscription: Option<Subscription>,
    confirmed_at: Instant,
    retry_at: Option<Instant>,
    /// Who waits for the sign-in, and until when.
    waiting: Vec<(Reply<()>, Instant)>,
}

impl Authorisation {
    pub(super) fn new(keyring: Arc<Keyring>, notifier: Notifier) -> Self {
        Self {
            keyring,
            notifier,
            manual_answer: None,
            has_news: false,
            has_shared_csk: false,
            tag: None,
            publishing: None,
            subscription: None,
            confirmed_at: Instant::now(),
            retry_at: None,
            waiting: Vec::new(),
        }
    }

    /// Signs in, or changes the answer mode. The reply comes once the protected groups have their keys.
    pub(super) fn sign_in(&mut self, sip: &mut UserAgent, manual_answer: bool, reply: Reply<()>) {
        (self.manual_answer, self.has_news) = (Some(manual_answer), true);
        self.waiting.push((reply, Instant::now() + PATIENCE));
        self.publish(sip);
    }

    pub(super) fn log_off(&mut self, sip: &mut UserAgent, reply: Reply<()>) {
        sip.send_for(self.publication(sip, 0), Some(reply));
        (self.manual_answer, self.publishing, self.subscription) = (None, None, None);
        self.lose(sip);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.waiting.iter().map(|&(_, until)| until).chain(self.retry_at).min()
    }

    pub(super) fn advance(&mut self, sip: &mut UserAgent, now: Instant) {
        if self.retry_at.take_if(|at| now >= *at).is_some() {
            self.publish(sip);
        }
        let is_signed_in = self.tag.is_some() && !self.has_news && self.publishing.is_none();
        let is_ready = is_signed_in && self.keyring.is_complete();
        for (reply, _) in self.waiting.extract_if(.., |(_, until)| is_ready || now >= *until) {
            // Groups that are not protected work without the keys.
            let _ = reply.send(is_signed_in.then_some(()).ok_or(Error::NoAnswer));
        }
    }

    fn publication(&self, sip: &UserAgent, expires: u32) -> Message {
        let request = sip.request("PUBLISH", None, &random_token());
        request
            .with("Event", "poc-settings")
            .with("Expires", expires)
            .with_each("SIP-If-Match", self.tag.as_ref())
    }

    fn token(&self, sip: &UserAgent) -> talkplane_sip::body::Part {
        sip.info_part(Info::with(|info| {
            info.access_token = Some(self.keyring.account().access_token())
        }))
    }

    /// Takes the next step: shares a new CSK, publishes the settings, or refreshes those.
    fn publish(&mut self, sip: &mut UserAgent) {
        if self.manual_answer.is_none() || self.publishing.is_some() {
            return;
        } else if !self.has_shared_csk {
            return self.share_csk(sip).unwrap_or_else(|error| self.fail(error));
        }
        let mut request = self.publication(sip, Presence::FOREVER);
        if std::mem::take(&mut self.has_news) || self.tag.is_none() {
            let settings = ClientSettings {
                client: Some(sip.client_id().into()),
                manual_answer: self.manual_answer,
            };
            request = request.with_parts([self.token(sip), settings.part()]);
        }
        self.publishing = Some(sip.send(request));
    }

    fn share_csk(&mut self, sip: &mut UserAgent) -> Result<(), Error> {
        let message = self.keyring.renew_csk()?;
        sip.use_csk(
            self.keyring.csk().map(|csk| (csk.xml, self.keyring.account().xml_protection())),
        );
        let request = sip.registration().with_parts([self.token(sip)]);
        self.publishing =
            Some(sip.send(request.with_binary_part(talkplane_mikey::MEDIA_TYPE, message)));
        Ok(())
    }

    fn subscribe(&mut self, sip: &mut UserAgent) {
        if let Some(mut old) = self.subscription.take().and_then(|old| old.dialog) {
            sip.send(
                old.request("SUBSCRIBE")
                    .with("Event", "xcap-diff")
                    .with("Contact", sip.contact())
                    .with("Expires", 0),
            );
        }
        let tag = random_token();
        let request = sip
            .request("SUBSCRIBE", None, &tag)
            .with("Contact", sip.contact())
            .with("Event", "xcap-diff")
            .with("Accept", XCAP_DIFF.0)
            .with("Expires", Presence::FOREVER)
            .with_parts([self.token(sip), ResourceList(vec![ALL_KEYS.into()]).part()]);
        self.subscription = Some(Subscription { tag, request: sip.send(request), dialog: None });
    }

    /// Notes that the server has neither our publication nor our CSK.
    fn lose(&mut self, sip: &mut UserAgent) {
        (self.tag, self.has_shared_csk) = (None, false);
        sip.use_csk(None);
    }

    /// Tells whoever waits, or else the user. The next REGISTER brings another try.
    fn fail(&mut self, error: Error) {
        match self.waiting.pop() {
            Some((reply, _)) => _ = reply.send(Err(error)),
            None => self.notifier.notify(Notice::SignInFailed(error.to_string())),
        }
    }

    fn retry_or_fail(&mut self, response: &Response, error: Error) {
        if response.message.status() == Some(503) && !self.waiting.is_empty() {
            self.retry_at = Some(Instant::now() + RETRY_AFTER.mul_f32(1.0 + rand::random::<f32>()));
        } else {
            self.fail(error);
        }
    }

    pub(super) fn receive_response(&mut self, sip: &mut UserAgent, response: &Response) {
        let outcome = response.outcome();
        if self.publishing.take_if(|own| *own == response.id).is_some() {
            match outcome {
                Ok(success) if self.has_shared_csk => self.confirm(sip, success),
                Ok(_) => {
                    self.has_shared_csk = true;
                    sip.demand_signatures();
                    self.publish(sip);
                }
                // A server that does not answer may still have it all.
                Err(Error::NoAnswer) if self.tag.is_some() => self.has_news = true,
                Err(_) if self.tag.is_some() => {
                    self.lose(sip);
                    self.publish(sip);
                }
                Err(error) => {
                    // After any other refusal the server may have lost the CSK too.
                    self.has_shared_csk &= response.message.status() == Some(503);
                    self.retry_or_fail(response, error);
                }
            }
        } else if let Some(subscription) =
            self.subscription.as_mut().filter(|own| own.request == response.id)
        {
            match outcome {
                Ok(success) => subscription.dialog = Some(sip.dialog_of(success)),
                Err(error) => {
                    self.subscription = None;
                    self.retry_or_fail(response, error);
                }
            }
        } else if outcome.is_ok()
            && response.message.header("CSeq").is_some_and(|own| own.ends_with("REGISTER"))
        {
            self.publish(sip);
        }
    }

    fn confirm(&mut self, sip: &mut UserAgent, success: &Message) {
        let is_new =
            self.tag.replace(success.header("SIP-ETag").unwrap_or_default().into()).is_none();
        let silence = std::mem::replace(&mut self.confirmed_at, Instant::now()).elapsed();
        if is_new || silence > LONG_SILENCE || self.subscription.is_none() {
            self.subscribe(sip);
        }
        if self.has_news {
            self.publish(sip);
        }
    }

    /// Takes the keys in a NOTIFY. False if that belongs to another subscription.
    pub(super) fn receive_notify(&mut self, tag: &str, notify: &Message) -> Result<bool, Error> {
        if self.subscription.as_ref().is_none_or(|own| own.tag != tag) {
            return Ok(false);
        } else if notify
            .header("Subscription-State")
            .is_some_and(|state| state.starts_with("terminated"))
        {
            self.subscription = None;
            self.retry_at = Some(Instant::now() + RETRY_AFTER);
        }
        let Some(body) = notify.part(XCAP_DIFF.0)? else { return Ok(true) };
        xml::read(body, XCAP_DIFF.1, "xcap-diff", |root| {
            root.all("element").for_each(|element| self.take_keys(element));
            Ok(true)
        })
        .map_err(Into::into)
    }

    fn take_keys(&self, element: xml::Element) {
        let selector = element.attribute("sel").unwrap_or_default();
        let step =
            selector.split('/').skip_while(|step| *step != "byGroupID").nth(1).unwrap_or_default();
        let group = percent_encoding::percent_decode_str(step).decode_utf8_lossy();
        if element.attribute("exists").as_deref() == Some("false") {
            return self.keyring.forget_group(&group);
        }
        // The newest key comes first.
        for text in element.extended(GKTP).values("GKTP").iter().rev() {
            if let Err(error) = self.keyring.take_group_key(&hex::decode(text).unwrap_or_default())
            {
                self.notifier.notify(Notice::SignInFailed(format!(
                    "a key of {group} cannot be used: {error}"
                )));
            }
        }
    }
}
