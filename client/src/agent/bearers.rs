//! Joining the multicast bearers that are announced, and telling the server which of them reach us (TS 24.379 14.3).

use super::dialogs::Dialogs;
use super::session::description_in;
use super::user_agent::{RequestId, Response, UserAgent};
use crate::media::{Action, MbmsBearer, Multicast, Subchannels};
use crate::{Error, Event, Options};
use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use talkplane_sip::mcptt::{BearerUsage, Body, Info};
use talkplane_sip::sdp::KeyManagement;
use talkplane_sip::{Message, random_token};
use tokio::sync::mpsc;

/// How long after a failure a status is sent again. Until it is taken, we may hear nothing.
const RETRY_AFTER: Duration = Duration::from_millis(250);

/// A bearer's TMGI, and whether it now reaches us.
pub(super) type News = (String, bool);

/// What the server knows of our listening to one bearer. One report is under way at a time, so that the last wins.
#[derive(Default)]
struct Status {
    is_listening: bool,
    is_known: bool,
    under_way: Option<RequestId>,
    retry_at: Option<Instant>,
}

pub(super) struct Bearers {
    /// The bearers whose status the server has yet to take, by their TMGIs.
    unsettled: HashMap<String, Status>,
    /// The way from the media tasks, each of which changes its mind at most twice a second.
    news: (mpsc::UnboundedSender<News>, mpsc::UnboundedReceiver<News>),
    options: Arc<Options>,
}

impl Bearers {
    pub(super) fn new(options: Arc<Options>) -> Self {
        Self { unsettled: HashMap::new(), news: mpsc::unbounded_channel(), options }
    }

    /// Joins the bearer that a message announces, for the call that it names or else for each.
    pub(super) fn join(
        &self,
        sip: &UserAgent,
        dialogs: &Dialogs,
        message: &Message,
        info: &Info,
    ) -> Result<(), Error> {
        let Some(BearerUsage::Announcement(announcement)) =
            message.read()?.filter(|_| self.options.multicast)
        else {
            return Ok(());
        };
        let description = description_in(message)?;
        let control_port = description.port_of_line(announcement.control_line.into());
        let (Some(audio), Some((floor, _)), Some(control_port)) =
            (&description.audio, description.floor, control_port)
        else {
            return Err(Error::Invalid("the announcement lacks a subchannel".into()));
        };
        let addresses = [audio.address, floor, SocketAddr::new(floor.ip(), control_port)];
        let subchannels =
            Subchannels { addresses, format: audio.codecs[0].format, sources: &audio.sources };
        let mikey = description.key_management.as_ref().and_then(KeyManagement::mikey);
        let keyring = self.options.keyring.as_ref();
        let subchannel_key =
            keyring.zip(mikey).map(|(own, message)| own.subchannel_key(&message)).transpose()?;
        for (session, call) in
            dialogs.sessions().filter_map(|session| Some((session, session.call()?)))
        {
            let floor_key =
                keyring.filter(|_| call.end_to_end).and_then(|own| own.bearer_key(&call.group));
            let keys = subchannel_key.zip(floor_key);
            // A protected bearer is for a protected call, and a plain one for a plain call.
            let is_unfit = keys.is_none() && (subchannel_key.is_some() || call.end_to_end);
            if is_unfit
                || call.private
                || info.calling_group.as_ref().is_some_and(|group| *group != call.group)
            {
                continue;
            }
            let (news, tmgi) = (self.news.0.clone(), announcement.tmgi.clone());
            let report = Box::new(move |is_listening| _ = news.send((tmgi.clone(), is_listening)));
            session.tell(match MbmsBearer::join(&subchannels, sip.local_address(), keys) {
                Ok(bearer) => Action::Listen(
                    Multicast::new(bearer, info.calling_group.is_some(), report).into(),
                ),
                Err(error) => Action::Report(Event::OnUnicast(format!(
                    "{} cannot be joined: {error}",
                    audio.address
                ))),
            });
        }
        Ok(())
    }

    /// Waits until a bearer starts or stops reaching us, and notes that.
    pub(super) async fn follow_news(&mut self) {
        if let Some((tmgi, is_listening)) = self.news.1.recv().await {
            let status = self.unsettled.entry(tmgi).or_default();
            (status.is_listening, status.is_known) = (is_listening, false);
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.unsettled.values().filter_map(|status| status.retry_at).min()
    }

    /// Sends the reports that are due.
    pub(super) fn advance(&mut self, sip: &mut UserAgent, now: Instant) {
        self.unsettled.retain(|_, status| !status.is_known || status.under_way.is_some());
        for (tmgi, status) in &mut self.unsettled {
            if status.under_way.is_none() && status.retry_at.is_none_or(|at| now >= at) {
                let usage = BearerUsage::Status {
                    listening: status.is_listening,
                    tmgis: vec![tmgi.clone()],
                };
                let request =
                    sip.request("MESSAGE", None, &random_token()).with_parts([usage.part()]);
                (status.under_way, status.is_known, status.retry_at) =
                    (Some(sip.send(request)), true, None);
            }
        }
    }

    pub(super) fn receive_response(&mut self, response: &Response) {
        let Some(status) =
            self.unsettled.values_mut().find(|own| own.under_way == Some(response.id))
        else {
            return;
        };
        status.under_way = None;
        if matches!(response.outcome(), Err(Error::NoAnswer | Error::Refused { status: 500.., .. }))
        {
            (status.is_known, status.retry_at) = (false, Some(Instant::now() + RETRY_AFTER));
        }
    }
}
