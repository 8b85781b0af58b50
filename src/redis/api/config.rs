//! The `approx.*` configs. A callback's private data is the config's place in its table.
//!
//! There is no apply callback: its context has no client, so most of the API crashes on it. The
//! module takes edits up at the server's config event.

use std::ffi::{c_char, c_int, c_longlong, c_void};
use std::ptr::{null_mut, without_provenance_mut};

use redis_module::raw::RedisModuleString;

use super::{Ctx, ERR, Global, OK, Str, StrRef, c_text};
use crate::redis::guard::guarded;
use crate::redis::settings;
use crate::syntax::{Defaults, NUMBERS, TEXTS};

/// The server borrows the string that a getter returns.
static LENT: Global<Str> = Global::empty();

/// Registers the configs with `defaults`, then takes what the config file says of them.
pub fn register_configs(ctx: Ctx<'_>, defaults: &Defaults<'_>) -> Result<(), String> {
    let mut accepted = true;
    for (at, name) in TEXTS.iter().enumerate() {
        let (default, name, at) =
            (c_text(&defaults.texts[at]), c_text(name), without_provenance_mut(at));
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
    for (at, (number, default)) in NUMBERS.iter().zip(defaults.numbers).enumerate() {
        let (name, at) = (c_text(number.name), without_provenance_mut(at));
        let [default, min, max] =
            [default, number.min, number.max].map(|value| value as c_longlong);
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
        LENT.replace(Some(Str::new(settings::read(|all| all.text(TEXTS[at.addr()])).as_bytes())));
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
    let outcome = guarded(|| settings::edit(|all| all.set(TEXTS[at.addr()], value.bytes())));
    if let Some(Err(refusal)) = &outcome {
        // SAFETY: `error` is the server's out pointer, and it frees the string.
        unsafe { error.write(std::mem::ManuallyDrop::new(Str::new(refusal.as_bytes())).0) };
    }
    if outcome == Some(Ok(())) { OK } else { ERR }
}

unsafe extern "C" fn get_number(_: *const c_char, at: *mut c_void) -> c_longlong {
    guarded(|| settings::read(|all| all.numbers[at.addr()])).unwrap_or(0) as c_longlong
}

/// The server has checked the range.
unsafe extern "C" fn set_number(
    _: *const c_char,
    value: c_longlong,
    at: *mut c_void,
    _: *mut *mut RedisModuleString,
) -> c_int {
    guarded(|| settings::edit(|all| all.numbers[at.addr()] = value as u64)).map_or(ERR, |()| OK)
}
