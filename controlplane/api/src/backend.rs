//! What the API is served from.

use crate::accounts::Accounts;
use crate::actor::Actor;
use crate::control::ControlHandle;
use crate::editor::{Editor, EditorHandle};
use crate::problem::Problem;
use crate::settings::ApiSettings;
use std::sync::Arc;
use talkplane_recording::Library;
use talkplane_sip::transport::Tls;
use talkplane_store::StoreHandle;

/// The site file's settings as they are in force, and the way to read that file again.
pub trait Site: Send + Sync {
    /// The SIP domain.
    fn domain(&self) -> String;

    /// The API's settings. A reload may have removed them, and with them every token.
    fn api(&self) -> Option<ApiSettings>;

    /// The certificate of HTTPS.
    fn tls(&self) -> Option<Tls>;

    /// Finds out whether the server could start again, and keep its calls. It blocks.
    fn check_restart(&self) -> Result<(), Problem>;

    /// Reads the site file and puts it in force, on behalf of an actor. It blocks.
    fn reload(&self, editor: &mut Editor, actor: &Actor) -> Result<(), Problem>;
}

/// The ways to the parts of a running control plane.
#[derive(Clone)]
pub struct Backend {
    control: ControlHandle,
    editor: EditorHandle,
    store: StoreHandle,
    site: Arc<dyn Site>,
    library: Option<Library>,
    accounts: Accounts,
}

impl Backend {
    /// Gathers the ways to the parts.
    pub fn new(
        control: ControlHandle,
        editor: EditorHandle,
        store: StoreHandle,
        site: Arc<dyn Site>,
        accounts: Accounts,
    ) -> Self {
        Self { control, editor, store, site, accounts, library: None }
    }

    /// The way to the control thread.
    pub fn control(&self) -> &ControlHandle {
        &self.control
    }

    /// Reads the site file again, on behalf of an actor. If it has a mistake, nothing changes.
    pub async fn reload(&self, actor: Actor) -> Result<(), Problem> {
        let site = self.site.clone();
        self.editor.edit(move |editor| site.reload(editor, &actor)).await
    }

    /// Finds out whether the server could start again, once any change of definitions has been made.
    pub(crate) async fn check_restart(&self) -> Result<(), Problem> {
        let site = self.site.clone();
        self.editor.edit(move |_| site.check_restart()).await
    }

    /// The way to the definitions.
    pub fn editor(&self) -> &EditorHandle {
        &self.editor
    }

    /// The way to the store.
    pub fn store(&self) -> &StoreHandle {
        &self.store
    }

    /// Gives it the site's recordings.
    pub fn set_library(&mut self, library: Library) {
        self.library = Some(library);
    }

    pub(crate) fn library(&self) -> Option<&Library> {
        self.library.as_ref()
    }

    pub(crate) fn accounts(&self) -> &Accounts {
        &self.accounts
    }

    pub(crate) fn site(&self) -> &dyn Site {
        &*self.site
    }
}
