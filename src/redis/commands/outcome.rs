//! What a handler returns, and the refusals that several share.

use crate::redis::api::{Ctx, Reply};
use crate::redis::module::Module;

/// `None` when the client has been blocked.
pub type Outcome = Result<Option<Reply>, String>;

pub fn refused(cause: impl std::fmt::Display) -> String {
    format!("ERR {cause}")
}

/// Refuses a database that the server does not have.
pub fn check_db(ctx: Ctx<'_>, module: &mut Module, db: Option<u32>) -> Result<(), String> {
    match module.dataset.server.databases.count(ctx) {
        count if db.is_none_or(|db| db < count) => Ok(()),
        count => Err(format!("ERR DB accepts ALL or an integer from 0 to {}", count - 1)),
    }
}
