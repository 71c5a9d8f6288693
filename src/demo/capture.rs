//! What the server's own capture of a call shows of its speech.

use anyhow::{Context, Result};
use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use talkplane_codec::{Encoder, FRAME, Format};
use tokio::task::{JoinHandle, spawn_blocking};

const TOKEN: &str = "Bearer demo";

/// A capture that runs until its call ends.
pub struct Capture(JoinHandle<Result<Vec<u8>>>);

impl Capture {
    /// Has the server capture a group's call into a file.
    pub fn start(api: SocketAddr, group: &'static str, file: PathBuf) -> Self {
        Self(spawn_blocking(move || {
            let agent = ureq::Agent::from(ureq::Agent::config_builder().proxy(None).build());
            let url = format!("http://{api}/api/v1/calls");
            let list: serde_json::Value =
                agent.get(&url).header("Authorization", TOKEN).call()?.body_mut().read_json()?;
            let mut calls = list["calls"].as_array().into_iter().flatten();
            let id =
                &calls.find(|call| call["group"] == group).context("the call is not listed")?["id"];
            let request =
                agent.post(format!("{url}/{id}/capture?seconds=60")).header("Authorization", TOKEN);
            let bytes = request.send_empty()?.body_mut().read_to_vec()?;
            std::fs::write(&file, &bytes)
                .with_context(|| format!("cannot write {}", file.display()))?;
            Ok(bytes)
        }))
    }

    /// The capture's length, and what share of some speech's frames is in it as the talker's codec made them.
    pub async fn share_of(self, speech: &[i16]) -> Result<(usize, f32)> {
        let (bytes, mut encoder) =
            (self.0.await?.context("cannot capture the call")?, Encoder::new(Format::AmrWb));
        let frames = speech.as_chunks::<FRAME>().0;
        let mut hidden =
            frames.iter().map(|frame| encoder.encode(frame).to_vec()).collect::<HashSet<_>>();
        let (all, len) = (hidden.len(), hidden.iter().map(Vec::len).max().unwrap_or(1));
        bytes.windows(len).for_each(|own| _ = hidden.remove(own));
        Ok((bytes.len(), 1.0 - hidden.len() as f32 / all as f32))
    }
}
