pub mod inject;
pub mod record;
pub mod text;
