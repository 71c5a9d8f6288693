//! Chromium, driven by WebDriver.

use super::{Process, Reply, eventually};
use serde_json::{Value, json};
use std::process::Command;
use tempfile::TempDir;

const PORT: u16 = 9515;
pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";

pub struct Browser {
    session: String,
    _driver: Process,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        Self::start(url, &mut Command::new("chromedriver"), &[])
    }

    /// Opens a page with a driver that has been prepared, and more arguments for Chromium.
    pub fn start(url: &str, driver: &mut Command, more: &[String]) -> Self {
        // Chromium aborts its requests when an address appears, as a link-local one does once it is no longer tentative.
        eventually("the addresses to settle", || {
            let tentative = super::shell("ip -6 -oneline address show up tentative -dadfailed");
            tentative.is_empty().then_some(())
        });
        let profile = tempfile::tempdir().unwrap();
        let mut driver = Process::spawn(driver.arg(format!("--port={PORT}")));
        driver.wait_for("started successfully");
        let options = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1280,900";
        let mut arguments: Vec<_> = options.split(' ').map(String::from).collect();
        arguments.push(format!("--user-data-dir={}", profile.path().display()));
        arguments.extend_from_slice(more);
        // Chromium does not start as root with its sandbox.
        arguments.extend(nix::unistd::geteuid().is_root().then(|| "--no-sandbox".into()));
        let mut browser = Self { session: String::new(), _driver: driver, _profile: profile };
        let wishes = json!({"goog:chromeOptions": {"args": arguments}, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": wishes}}));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({"url": url}));
        browser
    }

    pub fn post(&self, path: &str, body: Value) -> Value {
        let request = format!("POST /session{}{path}", self.session);
        let reply = Reply::to(PORT, &request, "", body.to_string().as_bytes());
        assert_eq!(reply.status, 200, "{request}: {}", reply.text());
        reply.json()["value"].take()
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// Presses each key in turn, wherever the focus is.
    pub fn press(&self, keys: &str) {
        let strokes: Vec<_> = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})))
            .collect();
        self.post(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keyboard", "actions": strokes}]}),
        );
    }

    /// Presses Tab until the focus is on the control of this name.
    pub fn tab_to(&self, name: &str) {
        let focused = "(({ ariaLabel, name, textContent }) => ariaLabel || name || textContent)(document.activeElement)";
        eventually(name, || {
            (self.evaluate(focused) == name).then_some(()).or_else(|| (self.press(TAB), None).1)
        });
    }

    fn texts(&self, selector: &str) -> String {
        self.evaluate(&format!(
            "[...document.querySelectorAll({selector:?})].map(one => one.textContent).join('|')"
        ))
        .as_str()
        .unwrap()
        .into()
    }

    /// Waits until the elements of a selector hold some text.
    pub fn shows(&self, selector: &str, text: &str) {
        eventually(&format!("{text:?} in {selector}"), || {
            self.texts(selector).contains(text).then_some(())
        });
    }

    pub fn shows_no(&self, selector: &str) {
        eventually(&format!("no {selector}"), || self.texts(selector).is_empty().then_some(()));
    }

    /// Script errors, breaches of the page's policy, and whatever else it has complained of, apart from the API's refusals.
    pub fn complaints(&self) -> Vec<String> {
        let log = self.post("/se/log", json!({"type": "browser"}));
        let messages = log.as_array().unwrap().iter().map(|entry| entry["message"].to_string());
        messages
            .filter(|message| {
                !(message.contains("/api/v1/") && message.contains("Failed to load resource"))
            })
            .collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() && !self.session.is_empty() {
            let source =
                Reply::try_to(PORT, &format!("GET /session{}/source", self.session), "", b"");
            println!("{}", source.map(|reply| reply.json()["value"].take()).unwrap_or_default());
        }
        Reply::try_to(PORT, &format!("DELETE /session{}", self.session), "", b"");
    }
}
