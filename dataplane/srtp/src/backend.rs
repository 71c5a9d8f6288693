//! The choice of cipher code for this processor.

use crate::Suite;
use crate::batch::{GROUP, Job, Plaintext};
#[cfg(target_arch = "x86_64")]
use crate::simd::{AesNi, Vaes};

/// The multi-buffer ciphers that a processor can run.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Backend {
    #[cfg(target_arch = "x86_64")]
    Vaes(Vaes),
    #[cfg(target_arch = "x86_64")]
    AesNi(AesNi),
}

/// The instructions with which a [`crate::Batch`] encrypts on this processor: `VAES`, `AES-NI` or
/// `portable`.
pub fn instructions() -> &'static str {
    Backend::available().next().map_or("portable", Backend::name)
}

#[cfg(target_arch = "x86_64")]
impl Backend {
    /// The backends that this processor can run, fastest first.
    #[inline]
    pub(crate) fn available() -> impl Iterator<Item = Self> {
        [Vaes::detect().map(Self::Vaes), AesNi::detect().map(Self::AesNi)].into_iter().flatten()
    }

    fn name(self) -> &'static str {
        match self {
            Self::Vaes(_) => "VAES",
            Self::AesNi(_) => "AES-NI",
        }
    }

    /// Encrypts the copies of the first `used` jobs, and leaves each one's tag in its job.
    #[inline]
    pub(crate) fn seal(self, suite: Suite, text: &Plaintext, jobs: &mut [Job; GROUP], used: usize) {
        match self {
            Self::Vaes(isa) => isa.seal(suite, text, jobs, used),
            Self::AesNi(isa) => isa.seal(suite, text, jobs, used),
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
impl Backend {
    pub(crate) fn available() -> impl Iterator<Item = Self> {
        std::iter::empty()
    }

    fn name(self) -> &'static str {
        match self {}
    }

    pub(crate) fn seal(self, _: Suite, _: &Plaintext, _: &mut [Job; GROUP], _: usize) {
        match self {}
    }
}
