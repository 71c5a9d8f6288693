//! Carries out commands one after another, while it reports on every call that the client is in.

use super::calls::Calls;
use super::commands::{self, AnswerMode, Command, Order, Whom, urgencies};
use super::speaking::Speech;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::path::Path;
use std::rc::Rc;
use talkplane_client::{Call, CallOptions, Callee, Error, Invitees, Members, Position};
use tokio::sync::{Notify, mpsc};

struct Shell<'a> {
    calls: &'a Rc<Calls>,
    /// Woken whenever a call begins to ring.
    ringing: &'a Notify,
    /// Whether commands come from standard input.
    is_interactive: bool,
}

/// Carries out a script, which stops at its first failure. Without one, commands come from standard input.
pub async fn run(calls: &Rc<Calls>, ringing: &Notify, script: Option<Vec<Order>>) -> Result<()> {
    let shell = Shell { calls, ringing, is_interactive: script.is_none() };
    let Some(script) = script else { return shell.converse().await };
    for order in script {
        shell.obey(order).await?;
    }
    Ok(())
}

fn borrowed(texts: &[String]) -> Vec<&str> {
    texts.iter().map(String::as_str).collect()
}

async fn for_invitees<T>(whom: &Whom, act: impl AsyncFnOnce(Invitees) -> T) -> T {
    let (users, required) = (&borrowed(&whom.users), &borrowed(&whom.required));
    act(whom.criteria.as_deref().map_or(Invitees::Listed { users, required }, Invitees::Matching))
        .await
}

fn callee<'a>(ids: &'a [&'a str], to_alias: bool, first_to_answer: bool) -> Result<Callee<'a>> {
    Ok(match (ids, to_alias, first_to_answer) {
        ([alias], true, false) => Callee::Alias(alias),
        ([alias], true, true) => Callee::FirstHolderToAnswer(alias),
        (_, true, _) => bail!("--to-alias takes one functional alias"),
        ([user], false, false) => Callee::User(user),
        (users, false, _) => Callee::FirstToAnswer(users),
    })
}

/// Waits for a call to be answered. When the time is up the call is dropped, which cancels it.
async fn within(
    limit: Option<humantime::Duration>,
    calling: impl Future<Output = Result<Call, Error>>,
) -> Result<Call> {
    let Some(limit) = limit else { return Ok(calling.await?) };
    let outcome = tokio::time::timeout(limit.into(), calling).await;
    Ok(outcome.map_err(|_| anyhow!("there was no answer within {limit}"))??)
}

impl Shell<'_> {
    async fn converse(&self) -> Result<()> {
        // Tokio's own reader would hold up the exit until another line came.
        let (typed, mut lines) = mpsc::channel(1);
        std::thread::spawn(move || {
            std::io::stdin().lines().try_for_each(|line| typed.blocking_send(line))
        });
        while let Some(line) = lines.recv().await {
            let line = line.context("cannot read a command; standard input must be UTF-8 text")?;
            match line.trim_start_matches('\u{feff}').trim() {
                line if line.is_empty() || line.starts_with('#') => {}
                line => match commands::parse(line) {
                    Ok(command) => match self.obey(command).await {
                        Ok(()) => self.calls.output().ok(),
                        Err(error) => self.calls.output().problem(format_args!("{error:#}")),
                    },
                    Err(error) => error.print()?,
                },
            }
        }
        Ok(())
    }

    fn enter(&self, call: Call) {
        self.calls.enter(call);
    }

    /// Accepts or declines the call that has rung longest. With `wait`, it is no error that none rings yet.
    async fn pick_up(&self, accept: bool, wait: bool) -> Result<()> {
        loop {
            match self.calls.client().pick_up(accept).await {
                Err(Error::Invalid(_)) if wait => self.ringing.notified().await,
                outcome => return Ok(outcome?),
            }
        }
    }

    async fn obey(&self, Order { group, command }: Order) -> Result<()> {
        let (client, output, call) =
            (self.calls.client(), self.calls.output(), self.calls.find(group.as_deref()));
        ensure!(
            group.is_none() || command.is_for_a_call(),
            "--group names a call, and this command acts on none"
        );
        match command {
            Command::AnswerMode { mode } => {
                client.set_manual_answer(mode == AnswerMode::Manual).await?
            }
            Command::LogOff => client.log_off().await?,
            Command::Affiliate { groups, user } => {
                let user = user.as_deref().unwrap_or(client.user());
                output.presence(&client.affiliate_user(user, &borrowed(&groups)).await?);
            }
            Command::Presence { user, watch } => {
                let user = user.as_deref().unwrap_or(client.user());
                let presence =
                    if watch { client.watch(user).await? } else { client.presence(user).await? };
                output.presence(&presence);
            }
            Command::Aliases { aliases, take_over } => {
                output.presence(&client.activate_aliases(&borrowed(&aliases), take_over).await?)
            }
            Command::Bind { alias, groups, undo } => {
                client.bind_alias(&alias, &borrowed(&groups), !undo).await?
            }
            Command::Locate { latitude, longitude } => {
                let position = Position::from_degrees(latitude, longitude);
                client
                    .report_location(
                        position
                            .context("a latitude is at most 90 degrees, and a longitude 180")?,
                    )
                    .await?;
            }
            Command::Alert { group } => client.alert(&group).await?,
            Command::Cancel { group, kinds, of } => {
                client.cancel(&group, &urgencies(&kinds), of.as_deref()).await?
            }
            Command::AlertAdHoc { whom } => {
                for_invitees(&whom, async |whom| client.alert_ad_hoc(whom).await).await?
            }
            Command::Regroup { id, template, members, users, merge } => {
                let members = borrowed(&members);
                let kind = match (users, merge) {
                    (true, _) => Members::Users,
                    (_, true) => Members::MergedGroups,
                    _ => Members::Groups,
                };
                client.regroup(&id, &template, kind(&members)).await?;
            }
            Command::CreateGroup { id, users, broadcast } => {
                client.create_group(&id, &borrowed(&users), broadcast).await?
            }
            Command::CancelRegroup { id } => client.cancel_regroup(&id).await?,
            Command::Select { user, group } => client.select_group(&user, &group).await?,
            Command::PreEstablish => client.pre_establish().await?,
            Command::Call { group, how } => _ = self.calls.call(&group, how.into()).await?,
            Command::Private {
                users,
                to_alias,
                first_to_answer,
                full_duplex,
                clear_voice,
                timeout,
                how,
            } => {
                let mut options = CallOptions::from(how);
                (options.full_duplex, options.clear_voice) = (full_duplex, clear_voice);
                let users = borrowed(&users);
                let calling =
                    client.call_private(callee(&users, to_alias, first_to_answer)?, options);
                let call = within(timeout, calling).await;
                self.enter(call.with_context(|| format!("cannot call {}", users.join(" or ")))?);
            }
            Command::CallBack { user, cancel: true, .. } => client.cancel_call_back(&user).await?,
            Command::CallBack { user, urgency, .. } => {
                client.request_call_back(&user, urgency.into()).await?
            }
            Command::AdHoc { end_to_end, whom, how } => {
                let mut options = CallOptions::from(how);
                options.end_to_end = end_to_end;
                self.enter(
                    for_invitees(&whom, async |whom| client.call_ad_hoc(whom, options).await)
                        .await?,
                );
            }
            Command::Add { users } => {
                let refused = call?.change_participants(&borrowed(&users), &[]).await?;
                ensure!(
                    refused.is_empty(),
                    "all were added but {}",
                    refused.join(" ").escape_debug()
                );
            }
            Command::Remove { users } => {
                _ = call?.change_participants(&[], &borrowed(&users)).await?
            }
            Command::Criteria { criteria } => call?.change_criteria(&criteria).await?,
            Command::End => call?.end().await,
            Command::Rejoin { how } => self.enter(client.rejoin(&*call?, how.into()).await?),
            Command::Accept { wait } => self.pick_up(true, wait).await?,
            Command::Decline { wait } => self.pick_up(false, wait).await?,
            Command::Upgrade { kinds } => call?.upgrade(&urgencies(&kinds)).await?,
            Command::Downgrade { kinds } => call?.downgrade(&urgencies(&kinds)).await?,
            Command::Participants => call?.watch_participants().await?,
            Command::Press => call?.take_floor().await?,
            Command::Release => call?.release().await,
            Command::Speak { file } => {
                ensure!(
                    !self.is_interactive || file != Path::new("-"),
                    "standard input has the commands; name a file or a pipe"
                );
                let call = call?;
                Speech::open(&file)?.say(&call).await?;
            }
            Command::Save { file } => {
                let call = call?;
                output.save(Some(&call), &call.recording(), &file)?
            }
            Command::HangUp => call?.hang_up().await,
            Command::Wait { time } => tokio::time::sleep(time.into()).await,
        }
        // A call that the command brought about is entered before the next command looks for it.
        tokio::task::yield_now().await;
        Ok(())
    }
}
