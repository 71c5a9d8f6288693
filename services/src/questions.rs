//! Answering what the SIP side asks.

use crate::refusal::Refusal;
use crate::running::Services;
use crate::xcap::subscriptions;
use axum::http::StatusCode;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};
use talkplane_directory::Id;
use talkplane_mikey::{IMessage, Key, KeyParameters, Purpose};
use talkplane_signalling::{Answer, Question};

/// How far a client's clock may be from ours.
const MOST_SKEW: Duration = Duration::from_secs(300);

pub(crate) async fn answer(services: &Arc<Services>, question: Question) -> Answer {
    let answer = match question {
        Question::Token(token) => {
            let grant = services.verifier.grant(&token, &services.environment().issuers).await;
            grant
                .map(Answer::Token)
                .map_err(|refusal| Refusal::new(refusal.status, format!("101 {}", refusal.cause)))
        }
        Question::Csk { user, message } => open_csk(services, user, message).await.map(Answer::Csk),
        Question::Entries { user, grant, entries } => {
            subscriptions::admit(services, &user, grant.as_ref(), entries).map(Answer::Entries)
        }
        Question::Difference { user, entries, told } => {
            subscriptions::difference(services, user, entries, told).await
        }
        Question::BearerKeys { user, group, keys } => {
            seal_bearer_keys(services, user, group, keys).await.map(Answer::BearerKeys)
        }
    };
    answer.unwrap_or_else(|refusal| match refusal.status {
        StatusCode::SERVICE_UNAVAILABLE => Answer::Unavailable(refusal.cause),
        _ => Answer::Refused(refusal.cause),
    })
}

/// The CSK in a message that a user has just signed (TS 33.180 5.4).
async fn open_csk(services: &Services, user: Id, body: Vec<u8>) -> Result<Key, Refusal> {
    let refuse = |cause: String| {
        services.counters.refused_keys.fetch_add(1, Relaxed);
        Refusal::forbidden(format!(
            "136 authentication of the MIKEY-SAKKE I_MESSAGE failed: it {cause}"
        ))
    };
    let bytes = IMessage::from_body(&body);
    let made = IMessage::parse(&bytes).map_err(|error| refuse(error.to_string()))?.time();
    let skew = made.elapsed().unwrap_or_else(|ahead| ahead.duration());
    if skew > MOST_SKEW {
        return Err(refuse(format!("has a time that is {} s from the server's", skew.as_secs())));
    }
    let (keys, sender) = (services.keys.server_keys(made).await?, user.clone());
    let opened = services
        .pool
        .run(user.as_str(), move || IMessage::parse(&bytes)?.open(&keys, sender.as_str()));
    let key = opened.await?.map_err(|error| refuse(error.to_string()))?.key;
    if key.is_for(Purpose::ClientServer) { Ok(key) } else { Err(refuse("carries no CSK".into())) }
}

async fn seal_bearer_keys(
    services: &Services,
    user: Id,
    group: Id,
    keys: [Key; 2],
) -> Result<[Vec<u8>; 2], Refusal> {
    let (now, receiver) = (SystemTime::now(), user.clone());
    let own = services.keys.server_keys(now).await?;
    let sealed = services.pool.run(user.as_str(), move || {
        let parameters =
            KeyParameters { groups: vec![group.to_string()], ..KeyParameters::default() };
        let [floor, subchannel] =
            keys.map(|key| own.seal(&key, receiver.as_str(), Some(&parameters), now));
        Some([floor?, subchannel?])
    });
    sealed.await?.ok_or_else(|| Refusal::unavailable("the KMS's certificate cannot be used"))
}
