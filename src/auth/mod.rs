//! Who is calling, and what they may do. Only the bearer token is ever believed.

mod access;
mod caller;
mod claims;
mod entitlements;
mod error;
mod issuer;
mod json;
mod jwk;
mod jwt;
mod token;
mod verifier;

pub use access::Auth;
pub use caller::{Caller, PARTITION_HEADER};
pub use claims::Claims;
pub use entitlements::{Entitlements, Member};
pub use error::{BadToken, Error};
pub use issuer::{KeyFetcher, KeySet, KeysError};
pub use jwt::Jwt;
pub use token::Token;
pub use verifier::Verifier;
