//! Made-up radio traffic for a demo that stays up, so that the console has something to show.

use super::server::{Server, register};
use anyhow::Result;
use std::time::Duration;
use talkplane_client::{CallOptions, Client, Format, Position, SAMPLE_RATE, Urgency};
use tokio::task::JoinSet;
use tokio::time::sleep;

const CREWS: [(&str, [&str; 4]); 3] = [
    ("north-sector", ["engine7", "engine8", "truck3", "battalion1"]),
    ("water-supply", ["tanker2", "tanker5", "pump4", "hose6"]),
    ("triage", ["medic1", "medic2", "ambulance9", "doctor"]),
];
/// The user who is in an emergency now and then.
const UNLUCKY: &str = "truck3";

fn id(name: &str) -> String {
    format!("sip:{name}@example.org")
}

/// The tables that the site file needs for the made-up traffic.
pub fn tables() -> String {
    let user = |name: &str| {
        format!(
            "\n[[user]]\nid = \"{}\"\npassword = \"demo\"\nallow = [\"emergency\", \"cancel-emergency\"]\n",
            id(name)
        )
    };
    let group = |(name, crew): (&str, [&str; 4])| {
        format!(
            "{}\n[[group]]\nid = \"{}\"\nmodel = \"chat\"\nmembers = {:?}\n",
            crew.map(user).concat(),
            id(name),
            crew.map(id)
        )
    };
    CREWS.map(group).concat()
}

/// Starts the made-up traffic, which goes on until the result is dropped.
pub async fn start(server: &Server) -> Result<JoinSet<()>> {
    let mut radios = JoinSet::new();
    for (group, name) in CREWS.into_iter().flat_map(|(group, crew)| crew.map(|name| (group, name)))
    {
        let client = register(server, id(name), |options| {
            (options.record, options.formats) = (false, vec![Format::Pcma])
        })
        .await?;
        radios.spawn(async move {
            // A dispatcher may end its call, or take it out. It comes back after a while.
            while take_part(&client, group, name).await.is_err() {
                sleep(Duration::from_secs(10)).await;
            }
        });
    }
    Ok(radios)
}

async fn take_part(client: &Client, group: &str, name: &str) -> Result<()> {
    let call = client.call(&id(group), CallOptions::default()).await?;
    for turn in 1_u32.. {
        sleep(Duration::from_millis(fastrand::u64(1500..14_000))).await;
        match turn % 8 {
            2 if name == UNLUCKY => {
                if let Some(position) = Position::from_degrees(51.5074, -0.1278) {
                    client.report_location(position).await?;
                }
                call.upgrade(&[Urgency::Emergency]).await?;
            }
            4 if name == UNLUCKY => call.downgrade(&[Urgency::Emergency]).await?,
            _ => {}
        }
        let silence = vec![0; fastrand::usize(1000..4000) * SAMPLE_RATE as usize / 1000];
        match async { call.take_floor().await.and(call.speak(silence).await) }.await {
            Err(error @ talkplane_client::Error::Ended) => return Err(error.into()),
            _ => call.release().await,
        }
    }
    Ok(())
}
