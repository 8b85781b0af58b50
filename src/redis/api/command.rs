//! Registering and describing commands.

use std::ffi::{CStr, CString, c_int};
use std::ptr::{null, null_mut};

use redis_module::raw::{self, RedisModuleCommandArg, RedisModuleCtx, RedisModuleString};

use super::guard::guarded;
use super::handlers::handlers;
use super::{Ctx, OK, StrRef};

unsafe extern "C" fn dispatch(
    ctx: *mut RedisModuleCtx,
    argv: *mut *mut RedisModuleString,
    argc: c_int,
) -> c_int {
    // SAFETY: the server keeps the context and the arguments alive through the call.
    let (ctx, args) = unsafe { (Ctx::new(ctx), StrRef::slice(argv, argc)) };
    let reply = guarded(|| (handlers().command)(ctx, args))
        .unwrap_or_else(|| Some((handlers().internal_error)()));
    guarded(|| reply.map(|reply| ctx.reply(&reply)));
    OK
}

#[derive(Clone, Copy)]
pub enum ArgKind {
    Text,
    Integer,
    Double,
    Key,
    Pattern,
    Token,
    OneOf(&'static [Arg]),
    Block(&'static [Arg]),
}

#[derive(Clone, Copy)]
pub struct Arg {
    pub name: &'static CStr,
    pub token: Option<&'static CStr>,
    pub kind: ArgKind,
    pub optional: bool,
    pub multiple: bool,
}

pub struct Command {
    pub name: &'static CStr,
    pub summary: &'static CStr,
    pub complexity: &'static CStr,
    pub flags: &'static CStr,
    pub acl_categories: &'static CStr,
    /// How a cluster client should route it.
    pub tips: Option<&'static CStr>,
    pub arity: i32,
    pub args: &'static [Arg],
    pub subcommands: &'static [Command],
}

/// Builds a list that ends in a zeroed entry. `keep` owns it, and the lists below it.
fn describe(
    args: &[Arg],
    keep: &mut Vec<Vec<RedisModuleCommandArg>>,
) -> *mut RedisModuleCommandArg {
    if args.is_empty() {
        return null_mut();
    }
    // SAFETY: null pointers and zeros are a valid value, and the end mark.
    let end: RedisModuleCommandArg = unsafe { std::mem::zeroed() };
    let described = args.iter().map(|arg| {
        let (type_, below) = match arg.kind {
            ArgKind::Text => (raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_STRING, &[][..]),
            ArgKind::Integer => {
                (raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_INTEGER, &[][..])
            }
            ArgKind::Double => {
                (raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_DOUBLE, &[][..])
            }
            ArgKind::Key => (raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_KEY, &[][..]),
            ArgKind::Pattern => {
                (raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_PATTERN, &[][..])
            }
            ArgKind::Token => {
                (raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_PURE_TOKEN, &[][..])
            }
            ArgKind::OneOf(below) => {
                (raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_ONEOF, below)
            }
            ArgKind::Block(below) => {
                (raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_BLOCK, below)
            }
        };
        let mut flags = 0;
        if arg.optional {
            flags |= raw::REDISMODULE_CMD_ARG_OPTIONAL;
        }
        if arg.multiple {
            flags |= raw::REDISMODULE_CMD_ARG_MULTIPLE;
        }
        if arg.multiple && arg.token.is_some() {
            flags |= raw::REDISMODULE_CMD_ARG_MULTIPLE_TOKEN;
        }
        RedisModuleCommandArg {
            name: arg.name.as_ptr(),
            type_,
            key_spec_index: if matches!(arg.kind, ArgKind::Key) { 0 } else { -1 },
            token: arg.token.map_or(null(), CStr::as_ptr),
            flags: flags as c_int,
            subargs: describe(below, keep),
            ..end
        }
    });
    let mut list: Vec<_> = described.chain([end]).collect();
    let start = list.as_mut_ptr();
    keep.push(list);
    start
}

impl Command {
    pub fn register(&self, ctx: Ctx<'_>) -> Result<(), String> {
        let key =
            c_int::from(self.args.first().is_some_and(|arg| matches!(arg.kind, ArgKind::Key)));
        let handler = self.subcommands.is_empty().then_some(dispatch as _);
        // SAFETY: this is the context of OnLoad, and the server copies the strings.
        unsafe {
            api!(RedisModule_CreateCommand(
                ctx.0,
                self.name.as_ptr(),
                handler,
                self.flags.as_ptr(),
                key,
                key,
                key
            ))
        };
        let parent = self.describe(ctx, self.name)?;
        for sub in self.subcommands {
            // SAFETY: as above, and `parent` is the command just made.
            unsafe {
                api!(RedisModule_CreateSubcommand(
                    parent,
                    sub.name.as_ptr(),
                    Some(dispatch),
                    sub.flags.as_ptr(),
                    0,
                    0,
                    0
                ))
            };
            let path = CString::new([self.name.to_bytes(), b"|", sub.name.to_bytes()].concat());
            sub.describe(ctx, &path.unwrap_or_default())?;
        }
        Ok(())
    }

    fn describe(&self, ctx: Ctx<'_>, path: &CStr) -> Result<*mut raw::RedisModuleCommand, String> {
        let version = raw::RedisModuleCommandInfoVersion {
            version: 1,
            sizeof_historyentry: size_of::<raw::RedisModuleCommandHistoryEntry>(),
            sizeof_keyspec: size_of::<raw::RedisModuleCommandKeySpec>(),
            sizeof_arg: size_of::<RedisModuleCommandArg>(),
        };
        // SAFETY: zeros are a valid value, and the end mark.
        let mut key_specs: [raw::RedisModuleCommandKeySpec; 2] = unsafe { std::mem::zeroed() };
        if self.args.first().is_some_and(|arg| matches!(arg.kind, ArgKind::Key)) {
            key_specs[0].flags =
                (raw::REDISMODULE_CMD_KEY_RO | raw::REDISMODULE_CMD_KEY_ACCESS).into();
            key_specs[0].begin_search_type =
                raw::RedisModuleKeySpecBeginSearchType_REDISMODULE_KSPEC_BS_INDEX;
            key_specs[0].bs.index.pos = 1;
        }
        let mut keep = Vec::new();
        let info = raw::RedisModuleCommandInfo {
            version: &version,
            summary: self.summary.as_ptr(),
            complexity: self.complexity.as_ptr(),
            since: c"0.1.0".as_ptr(),
            history: null_mut(),
            tips: self.tips.map_or(null(), CStr::as_ptr),
            arity: self.arity,
            key_specs: if key_specs[0].flags == 0 { null_mut() } else { key_specs.as_mut_ptr() },
            args: describe(self.args, &mut keep),
        };
        // SAFETY: this is the context of OnLoad, and the server copies all that `info` points to.
        unsafe {
            let command = api!(RedisModule_GetCommand(ctx.0, path.as_ptr()));
            if command.is_null() || api!(RedisModule_SetCommandInfo(command, &info)) != OK {
                return Err(format!("the server refused the command {path:?}"));
            }
            if let Some(set_categories) = raw::RedisModule_SetCommandACLCategories {
                set_categories(command, self.acl_categories.as_ptr());
            }
            Ok(command)
        }
    }
}
