//! Merges families into the patterns that cover them, so that each kind of key takes a few rows.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::bare::is_bare;
use super::family::{ByPattern, Family, REST, merge};
use super::shape::{Pattern, example, is_separator, push_wildcard, redacted_shape};

/// A family is small if it has under this share of the keys, of the memory and of the traffic.
const SMALL_SHARE: f64 = 0.01;
/// This many small families of a few keys each make a pattern of their own. The second is for `*`.
const MIN_SIBLINGS: usize = 4;
const MIN_UNRELATED: usize = 16;
const MAX_ROUNDS: usize = 4;

/// The patterns that end in `*` after one of this one's separators, longest first. The last is `*`.
pub(super) fn covers(pattern: &[u8]) -> impl Iterator<Item = Pattern> {
    let may_end =
        |head: &&[u8]| head.last().is_none_or(|last| is_separator(last) && *last != b'\\');
    let cuts = if is_bare(pattern) { 1 } else { pattern.len() };
    let heads = (0..cuts).rev().map(|len| &pattern[..len]).filter(may_end);
    let with_wildcard = |head| {
        let mut cover = Pattern::from_slice(head);
        push_wildcard(&mut cover);
        cover
    };
    heads.map(with_wildcard).filter(move |cover| **cover != *pattern)
}

/// Gives a family's largest share of the keys, the memory or the traffic.
fn shares(families: &ByPattern) -> impl Fn(&Family) -> f64 + use<> {
    let sizes = |Family { figures, sampled, .. }: &Family| {
        [figures.keys + sampled.keys, figures.bytes + sampled.bytes, figures.traffic()]
    };
    let add = |a: [f64; 3], b: [f64; 3]| std::array::from_fn(|at| a[at] + b[at]);
    let totals = families.values().map(sizes).fold([1.0; 3], add);
    move |family| sizes(family).iter().zip(totals).map(|(own, all)| own / all).fold(0.0, f64::max)
}

/// Moves each family for which `target` gives another pattern, but for those of bare ids. Returns
/// whether there were any.
fn regroup(
    families: &mut ByPattern,
    target: impl Fn(&ByPattern, &[u8], &Family) -> Option<Pattern>,
) -> bool {
    let worded = families.iter().filter(|(pattern, _)| !is_bare(pattern));
    let moves = worded.filter_map(|(pattern, family)| {
        Some((pattern.clone(), target(families, pattern, family).filter(|to| **to != **pattern)?))
    });
    let moves: Vec<_> = moves.collect();
    let moving: Vec<_> =
        moves.iter().filter_map(|(from, to)| Some((to, families.remove(from)?))).collect();
    moving.into_iter().for_each(|(to, family)| merge(families, to, family));
    !moves.is_empty()
}

/// A small family joins a large one that covers it. One of a few keys also joins its like.
pub(super) fn fold_small(families: &mut ByPattern, may_fold: impl Fn(&Family) -> bool) {
    let share = shares(families);
    let is_small = |family: &Family| share(family) < SMALL_SHARE && may_fold(family);
    for _ in 0..MAX_ROUNDS {
        let mut siblings = HashMap::<Box<[u8]>, usize, FixedState>::default();
        let rare = || families.iter().filter(|(_, own)| is_small(own) && !own.variety.is_many());
        for cover in rare().flat_map(|(pattern, _)| covers(pattern)) {
            *siblings.entry(cover[..].into()).or_default() += 1;
        }
        let has_relatives = |pattern: &[u8]| {
            covers(pattern).any(|cover| *cover != *REST && siblings[&cover[..]] >= MIN_SIBLINGS)
        };
        let unrelated = rare().filter(|(pattern, _)| !has_relatives(pattern)).count();
        let has_moved = regroup(families, |families, pattern, family| {
            let (is_few, siblings) =
                (!family.variety.is_many(), |cover: &[u8]| siblings.get(cover).map_or(0, |n| *n));
            let takes_it = |cover: &Pattern| match families.get(&cover[..]) {
                _ if **cover == *REST => is_few && unrelated >= MIN_UNRELATED,
                Some(other) => is_few || !is_small(other),
                None => is_few && siblings(cover) >= MIN_SIBLINGS,
            };
            if !is_small(family) {
                return None;
            }
            let as_token = family.token_len.pattern().filter(|_| is_few && pattern.contains(&b'*'));
            let as_token = as_token.filter(|token| families.contains_key(&token[..]));
            as_token.or_else(|| covers(pattern).find(takes_it))
        });
        if !has_moved {
            break;
        }
    }
}

/// Leaves `most` families and `*`. The smallest join the nearest that covers them.
pub(super) fn keep_largest(families: &mut ByPattern, most: usize) {
    let share = shares(families);
    let mut named: Vec<_> = families.extract_if(|pattern, _| **pattern != *REST).collect();
    named.sort_by(|a, b| share(&b.1).total_cmp(&share(&a.1)));
    for (place, (pattern, family)) in named.into_iter().enumerate() {
        let cover = || covers(&pattern).find(|cover| families.contains_key(&cover[..]));
        let to = if place < most { Some(Pattern::from_slice(&pattern)) } else { cover() };
        merge(families, to.as_deref().unwrap_or(REST), family);
    }
}

/// Families that differ only in their number of identifiers, as paths do, become one.
pub(super) fn join_depths(families: &mut ByPattern) {
    let outline = |pattern: &[u8]| {
        let mut outline = Pattern::new();
        for &byte in pattern {
            match outline.iter().rposition(|byte| !is_separator(byte)) {
                Some(end) if byte == b'*' && outline[end] == b'*' => outline.truncate(end + 1),
                _ => outline.push(byte),
            }
        }
        outline
    };
    let outlines: Vec<_> = families.keys().map(|pattern| outline(pattern)).collect();
    regroup(families, |_, pattern, _| {
        Some(outline(pattern))
            .filter(|own| outlines.iter().filter(|other| *other == own).count() > 1)
    });
}

/// A word that only a few keys share may be a secret.
pub(super) fn redact_rare(families: &mut ByPattern) {
    regroup(families, |_, pattern, family| {
        (!family.variety.is_many()).then(|| redacted_shape(&example(pattern)))
    });
}
