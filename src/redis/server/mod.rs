//! What the module knows of its server.

pub mod acl;
pub mod client_list;
