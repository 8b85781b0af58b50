//! Keeping an evictor's history across a restart.

use std::ffi::c_void;
use std::io::ErrorKind;
use std::mem::MaybeUninit;

use super::evictor::{approx_evictor, approx_evictor_config};
use super::{approx_result, bytes, copy_out, present, produce, read_config};
use crate::policy::History;

/// Writes the evictor's history, which holds no keys, to `buffer`, as approx_sketch_serialize
/// does. It grows with the cache, so leave some room beyond the length last reported.
/// APPROX_ERR_EMPTY under a policy that keeps no history.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_evictor_save(
    evictor: Option<&approx_evictor>,
    buffer: *mut c_void,
    capacity: usize,
    len: Option<&mut MaybeUninit<usize>>,
) -> approx_result {
    produce(len, || {
        let mut saved = Vec::new();
        present(evictor)?.with_core(|core, _| {
            let history = core.evictor.history_mut().ok_or(approx_result::APPROX_ERR_EMPTY)?;
            history.save(&mut saved).map_err(|_| approx_result::APPROX_ERR_FULL)
        })?;
        // SAFETY: the caller lends `capacity` bytes.
        unsafe { copy_out(&saved, buffer, capacity) }
    })
}

/// As approx_evictor_new, with the history that approx_evictor_save wrote. Then report the entries
/// that the cache holds with approx_evictor_set_usage.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_evictor_restore(
    config: *const approx_evictor_config,
    buffer: *const c_void,
    len: usize,
    out: Option<&mut MaybeUninit<Box<approx_evictor>>>,
) -> approx_result {
    produce(out, || {
        // SAFETY: the caller lends as many bytes as the config says, and `len` more.
        let (config, saved) =
            unsafe { (read_config(config)?, bytes(buffer, len, isize::MAX as usize)?) };
        // SAFETY: the host gave this callback for this pointer.
        let now_ms = config.now_ms.map_or(0.0, |now_ms| unsafe { now_ms(config.host) });
        now_ms.is_finite().then_some(()).ok_or(approx_result::APPROX_ERR_CALLBACK)?;
        let history = History::load(saved, now_ms).map_err(|error| match error.kind() {
            ErrorKind::Unsupported => approx_result::APPROX_ERR_VERSION,
            _ => approx_result::APPROX_ERR_DAMAGED,
        })?;
        approx_evictor::new(config, Some(history))
    })
}
