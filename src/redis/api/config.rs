//! The `approx.*` configs. A callback's private data is the config's place in its table.
//!
//! There is no apply callback: its context has no client, so most of the API crashes on it. The
//! module takes edits up at the server's config event.

use std::ffi::{c_char, c_int, c_longlong, c_void};
use std::ptr::{null_mut, without_provenance_mut};

use redis_module::raw::RedisModuleString;

use super::guard::guarded;
use super::handlers::handlers;
use super::{Ctx, ERR, Global, OK, Str, StrRef, c_text};

/// The server borrows the string that a getter returns.
static LENT: Global<Str> = Global::empty();

pub struct NumberConfig {
    pub name: &'static str,
    pub default: u64,
    pub range: std::ops::RangeInclusive<u64>,
}

/// Registers the configs with their defaults, then takes what the config file says of them.
pub fn register_configs<'a>(
    ctx: Ctx<'_>,
    texts: impl Iterator<Item = (&'a str, &'a [u8])>,
    numbers: impl Iterator<Item = NumberConfig>,
) -> Result<(), String> {
    let mut accepted = true;
    for (at, (name, default)) in texts.enumerate() {
        let (default, name, at) = (c_text(default), c_text(name), without_provenance_mut(at));
        // SAFETY: this is the context of OnLoad, and the server copies the strings.
        accepted &= OK
            == unsafe {
                api!(RedisModule_RegisterStringConfig(
                    ctx.0,
                    name.as_ptr(),
                    default.as_ptr(),
                    0,
                    Some(get_text),
                    Some(set_text),
                    None,
                    at
                ))
            };
    }
    for (at, number) in numbers.enumerate() {
        let (name, at) = (c_text(number.name), without_provenance_mut(at));
        let [default, min, max] = [number.default, *number.range.start(), *number.range.end()]
            .map(|value| value as c_longlong);
        // SAFETY: as above.
        accepted &= OK
            == unsafe {
                api!(RedisModule_RegisterNumericConfig(
                    ctx.0,
                    name.as_ptr(),
                    default,
                    0,
                    min,
                    max,
                    Some(get_number),
                    Some(set_number),
                    None,
                    at
                ))
            };
    }
    // SAFETY: this is the context of OnLoad.
    accepted &= OK == unsafe { api!(RedisModule_LoadConfigs(ctx.0)) };
    if accepted { Ok(()) } else { Err("a config was refused; the line above names it".into()) }
}

pub(super) fn release() {
    LENT.replace(None);
}

unsafe extern "C" fn get_text(_: *const c_char, at: *mut c_void) -> *mut RedisModuleString {
    let lent = guarded(|| {
        LENT.replace(Some(Str::new((handlers().text)(at.addr()).as_bytes())));
        LENT.with(|text| text.0)
    });
    lent.flatten().unwrap_or(null_mut())
}

unsafe extern "C" fn set_text(
    _: *const c_char,
    value: *mut RedisModuleString,
    at: *mut c_void,
    error: *mut *mut RedisModuleString,
) -> c_int {
    // SAFETY: the server keeps the value alive through the call.
    let value = unsafe { StrRef::new(value) };
    let outcome = guarded(|| (handlers().set_text)(at.addr(), value.bytes()));
    if let Some(Err(refusal)) = &outcome {
        // SAFETY: `error` is the server's out pointer, and it frees the string.
        unsafe { error.write(std::mem::ManuallyDrop::new(Str::new(refusal.as_bytes())).0) };
    }
    if outcome == Some(Ok(())) { OK } else { ERR }
}

unsafe extern "C" fn get_number(_: *const c_char, at: *mut c_void) -> c_longlong {
    guarded(|| (handlers().number)(at.addr())).unwrap_or(0) as c_longlong
}

/// The server has checked the range.
unsafe extern "C" fn set_number(
    _: *const c_char,
    value: c_longlong,
    at: *mut c_void,
    _: *mut *mut RedisModuleString,
) -> c_int {
    guarded(|| (handlers().set_number)(at.addr(), value as u64)).map_or(ERR, |()| OK)
}
