use std::str::FromStr;

use crate::config::redacted_word;

#[derive(Debug, thiserror::Error)]
#[error("--image must be an image reference, such as policy-sidecar:0.2.0, not {0}")]
pub struct InvalidImage(String);

#[derive(Debug, Clone)]
pub struct Image(pub(super) String);

impl Image {
    pub(super) fn lacks_the_probe(&self) -> bool {
        let last_part = self.0.rsplit('/').next().unwrap_or_default();
        let tag = last_part.split(':').nth(1).unwrap_or_default();
        tag.trim_start_matches('v').starts_with("0.1.")
    }

    /// Catches what an unset variable or an unfilled template leaves. The kubelet judges the rest.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let valid = text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '[')
            && !text.ends_with([':', '@', '/'])
            && text
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "._-:/@[]".contains(c));
        valid.then(|| Self(text.to_owned()))
    }
}

impl FromStr for Image {
    type Err = InvalidImage;

    fn from_str(text: &str) -> Result<Self, InvalidImage> {
        Self::parse(text).ok_or_else(|| InvalidImage(redacted_word(text)))
    }
}
