//! What a radio asks of the server. Each request runs in a task of its own, so none holds up voice or the talk key.

use super::channel::{CallNumber, Task};
use super::words::cause_of;
use crate::protocol::ChannelId;
use crate::settings::SipAccess;
use std::sync::Arc;
use std::time::Duration;
use talkplane_client::{
    Call, CallOptions, Callee, Client, Error, Event, Format, Invitees, Members, Notice, Options,
    Position, Presence, Urgency, VoicePacket,
};
use talkplane_directory::User;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

/// How long the server has to answer a sign-in or a sign-out.
const SIGN_IN_TIMEOUT: Duration = Duration::from_secs(8);
/// How many packets wait for the page, which is 160 ms of 32 talkers, and how many other items for the radio.
const MAX_HEARD: usize = 256;
const MAX_ITEMS: usize = 256;
/// How many tasks may run before routine requests are refused. Each call has one.
const MAX_TASKS: usize = 256;

const EMERGENCY: [Urgency; 2] = [Urgency::Emergency, Urgency::Alert];

/// A packet that a call has brought.
pub(crate) struct Heard {
    pub(crate) channel: ChannelId,
    pub(crate) packet: VoicePacket,
}

/// What has happened to a radio.
pub(crate) enum News {
    Heard(Heard),
    Other(Item),
}

/// What a task has to tell, other than voice.
pub(crate) struct Item(pub(super) Outcome);

pub(super) enum Outcome {
    Invited(Box<Call>),
    Notice(Notice),
    Called {
        channel: ChannelId,
        number: CallNumber,
        options: CallOptions,
        call: Result<Box<Call>, Error>,
    },
    /// An event of a call, or `None` when that has ended.
    Event {
        channel: ChannelId,
        number: CallNumber,
        event: Option<Event>,
    },
    /// The groups that the client has, now that it has asked for some or has only looked.
    Affiliations(Result<Presence, Error>),
    /// These kinds have been raised or cancelled on a channel, and the rest not, for this cause.
    Urgency {
        channel: ChannelId,
        is_raised: bool,
        kinds: &'static [Urgency],
        problem: Option<String>,
    },
    /// A request has failed, in words for the user.
    Failed(String),
}

/// Whom a call is to.
pub(super) enum Target {
    Group(ChannelId),
    User(String),
    Users(Vec<String>),
}

/// Why a user cannot sign in.
pub(crate) struct SignInFailure {
    pub(crate) cause: String,
    /// Whether another try would fail too.
    pub(crate) is_lasting: bool,
}

/// A registered client, with the tasks that use it.
pub(super) struct Requests {
    client: Arc<Client>,
    tasks: JoinSet<()>,
    items: (mpsc::Sender<Item>, mpsc::Receiver<Item>),
    heard: (mpsc::Sender<Heard>, mpsc::Receiver<Heard>),
}

fn strs(texts: &[impl AsRef<str>]) -> Vec<&str> {
    texts.iter().map(AsRef::as_ref).collect()
}

async fn register(sip: SipAccess, user: &User, password: &str) -> Result<Client, Error> {
    let mut options = Options::new(sip.server, user.id.as_str(), password);
    (options.tcp, options.local_address) = (sip.is_tcp, Some(sip.source));
    (options.formats, options.priority) = (vec![Format::Opus], user.priority);
    (options.record, options.for_gateway) = (false, true);
    options.floor_key = user.floor_key.as_ref().map(|secret| secret.0);
    let client = Client::register(options).await?;
    // Where only an access token signs a client in, a REGISTER succeeds and this does not.
    match client.presence(client.user()).await {
        Err(Error::Refused { status: 403 | 404, .. }) => {
            let _ = client.close().await;
            Err(Error::SignIn(
                "this site signs in by access token only, which a browser cannot".into(),
            ))
        }
        outcome => outcome.and(Ok(client)),
    }
}

/// Makes a call, with SRTP if that turns out to be demanded.
async fn place(client: &Client, target: &Target, mut options: CallOptions) -> Result<Call, Error> {
    loop {
        let outcome = match target {
            Target::Group(group) => client.call(group, options.clone()).await,
            Target::User(user) => client.call_private(Callee::User(user), options.clone()).await,
            Target::Users(users) => {
                client
                    .call_ad_hoc(
                        Invitees::Listed { users: &strs(users), required: &[] },
                        options.clone(),
                    )
                    .await
            }
        };
        if options.srtp || !matches!(outcome, Err(Error::Refused { status: 488, .. })) {
            return outcome;
        }
        options.srtp = true;
    }
}

/// Raises at least an alert, when an emergency call has failed for a `cause`.
async fn alert_instead(
    client: &Client,
    channel: ChannelId,
    group: Option<&str>,
    cause: String,
) -> Outcome {
    let is_alerted = match group {
        Some(group) => client.alert(group).await.is_ok(),
        None => false,
    };
    let kinds: &[_] = if is_alerted { &[Urgency::Alert] } else { &[] };
    Outcome::Urgency { channel, is_raised: true, kinds, problem: Some(cause) }
}

impl Requests {
    pub(super) async fn sign_in(
        sip: SipAccess,
        user: &User,
        password: &str,
    ) -> Result<Self, SignInFailure> {
        let client = timeout(SIGN_IN_TIMEOUT, register(sip, user, password))
            .await
            .unwrap_or(Err(Error::NoAnswer));
        let client = client.map_err(|error| SignInFailure {
            cause: cause_of(&error),
            is_lasting: matches!(error, Error::SignIn(_) | Error::Refused { status: 400..500, .. }),
        })?;
        let (items, heard) = (mpsc::channel(MAX_ITEMS), mpsc::channel(MAX_HEARD));
        let mut requests = Self { client: client.into(), tasks: JoinSet::new(), items, heard };
        let (client, items) = (requests.client.clone(), requests.items.0.clone());
        requests.tasks.spawn(async move {
            while let Ok(outcome) = tokio::select! {
                // A regroup is announced before its call invites anyone.
                biased;
                notice = client.next_notice() => notice.map(Outcome::Notice),
                call = client.answer() => call.map(|call| Outcome::Invited(call.into())),
            } {
                let _ = items.send(Item(outcome)).await;
            }
        });
        Ok(requests)
    }

    /// Ends the client's calls and its registration.
    ///
    /// It logs off first. A user who hung up would not be invited to that call again, on this page or another radio.
    pub(super) async fn sign_out(mut self) {
        self.tasks.shutdown().await;
        let Some(client) = Arc::into_inner(self.client) else { return };
        let _ = timeout(SIGN_IN_TIMEOUT, client.log_off()).await;
        let _ = timeout(SIGN_IN_TIMEOUT, client.close()).await;
    }

    pub(super) fn user(&self) -> &str {
        self.client.user()
    }

    /// Whether so much is under way that only an emergency may add to it.
    pub(super) fn is_busy(&mut self) -> bool {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.len() >= MAX_TASKS
    }

    /// Waits for news. Nothing is lost if the wait is abandoned.
    pub(super) async fn next(&mut self) -> News {
        tokio::select! {
            biased;
            Some(item) = self.items.1.recv() => News::Other(item),
            Some(heard) = self.heard.1.recv() => News::Heard(heard),
        }
    }

    fn spawn<F, O>(&mut self, request: impl FnOnce(Arc<Client>) -> F) -> tokio::task::AbortHandle
    where
        F: Future<Output = O> + Send + 'static,
        O: IntoIterator<Item = Outcome, IntoIter: Send>,
    {
        while self.tasks.try_join_next().is_some() {}
        let (request, items) = (request(self.client.clone()), self.items.0.clone());
        self.tasks.spawn(async move {
            let outcomes = request.await.into_iter();
            for outcome in outcomes {
                let _ = items.send(Item(outcome)).await;
            }
        })
    }

    /// Passes on a call's voice and events, until the task is dropped.
    pub(super) async fn follow(
        &mut self,
        channel: ChannelId,
        number: CallNumber,
        call: Arc<Call>,
    ) -> Task {
        let (heard, items, own) = (self.heard.0.clone(), self.items.0.clone(), channel.clone());
        call.tap(move |packet| _ = heard.try_send(Heard { channel: own.clone(), packet })).await;
        Task(self.spawn(|_| async move {
            while let event @ Some(_) = call.next_event().await {
                let _ = items
                    .send(Item(Outcome::Event { channel: channel.clone(), number, event }))
                    .await;
            }
            [Outcome::Event { channel, number, event: None }]
        }))
    }

    /// Makes a call, which is given up if the task is dropped.
    pub(super) fn call(
        &mut self,
        channel: ChannelId,
        number: CallNumber,
        target: Target,
        options: CallOptions,
    ) -> Task {
        Task(self.spawn(|client| async move {
            let call = place(&client, &target, options.clone()).await.map(Box::new);
            [Outcome::Called { channel, number, options, call }]
        }))
    }

    /// Makes a running call an emergency call, with an alert.
    pub(super) fn upgrade(&mut self, channel: ChannelId, call: Arc<Call>) {
        self.spawn(|client| async move {
            let group = Some(call.group()).filter(|_| !call.is_private());
            [match call.upgrade(&EMERGENCY).await {
                Ok(()) => {
                    Outcome::Urgency { channel, is_raised: true, kinds: &EMERGENCY, problem: None }
                }
                Err(error) => alert_instead(&client, channel, group, cause_of(&error)).await,
            }]
        });
    }

    /// Raises an alert on a group whose emergency call cannot be made, for a `cause`.
    pub(super) fn alert(&mut self, channel: ChannelId, group: Option<ChannelId>, cause: String) {
        self.spawn(|client| async move {
            [alert_instead(&client, channel, group.as_deref(), cause).await]
        });
    }

    /// Cancels our emergency on a channel with our alert, or else our alert alone, which takes no permission.
    pub(super) fn cancel_emergency(&mut self, channel: ChannelId, call: Option<Arc<Call>>) {
        self.spawn(|client| async move {
            let cancelled = match &call {
                Some(call) if call.is_private() => call.downgrade(&EMERGENCY).await,
                Some(call) => call.withdraw_emergency(client.user()).await,
                None => client.cancel(&channel, &EMERGENCY, Some(client.user())).await,
            };
            let (kinds, problem): (&[_], _) = match cancelled {
                Ok(()) => (&EMERGENCY, None),
                Err(error) => {
                    let group = call.as_ref().map_or(&*channel, |call| call.group());
                    let is_withdrawn = client.cancel(group, &[Urgency::Alert], None).await.is_ok();
                    (if is_withdrawn { &[Urgency::Alert] } else { &[] }, Some(cause_of(&error)))
                }
            };
            [Outcome::Urgency { channel, is_raised: false, kinds, problem }]
        });
    }

    /// Replaces the client's groups, and then leaves the calls of those that it has lost, if the server has not ended them.
    pub(super) fn affiliate(&mut self, groups: Vec<ChannelId>, left: Vec<Arc<Call>>) {
        self.spawn(|client| async move {
            let presence = client.affiliate(&strs(&groups)).await;
            for call in left {
                call.hang_up().await;
            }
            [Outcome::Affiliations(presence)]
        });
    }

    pub(super) fn look_at_affiliations(&mut self) {
        self.spawn(|client| async move {
            [Outcome::Affiliations(client.presence(client.user()).await)]
        });
    }

    /// Leaves a call. One that `is_ad_hoc` is ended for everyone, if the user may do that.
    pub(super) fn hang_up(&mut self, call: Arc<Call>, is_ad_hoc: bool) {
        self.spawn(|_| async move {
            if is_ad_hoc {
                call.end().await
            } else {
                call.hang_up().await
            }
            None
        });
    }

    pub(super) fn pick_up(&mut self, accept: bool) {
        self.try_to("answer", move |client| async move { client.pick_up(accept).await });
    }

    /// Forms a regroup that merges the groups' running calls, so that nobody is cut off for it.
    pub(super) fn patch(&mut self, id: String, template: ChannelId, groups: Vec<ChannelId>) {
        self.try_to("patch", |client| async move {
            client.regroup(&id, &template, Members::MergedGroups(&strs(&groups))).await
        });
    }

    pub(super) fn unpatch(&mut self, id: ChannelId) {
        self.try_to("undo the patch", |client| async move { client.cancel_regroup(&id).await });
    }

    pub(super) fn locate(&mut self, position: Position) {
        self.try_to("report the position", move |client| async move {
            client.report_location(position).await
        });
    }

    /// Makes a request of which only a failure is told.
    fn try_to<F>(&mut self, verb: &'static str, request: impl FnOnce(Arc<Client>) -> F)
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let request = request(self.client.clone());
        self.spawn(|_| async move {
            request
                .await
                .err()
                .map(|error| Outcome::Failed(format!("Cannot {verb}. {}", cause_of(&error))))
        });
    }
}
