//! Reading a unit again from its samples, in other ways, until one serves.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::Result;

use crate::packet::{Origin, Packet, Payload, Stretch};
use crate::runtime::Chain;

/// What decides whether a kind of packet is read again, and what it gains by that.
pub(crate) trait Judge<P>: Send + Sync {
    /// Whether another reading may help.
    fn wants_more(&self, packet: &Packet<P>) -> bool;

    /// The samples that are known to be read rightly, which a receiver can train on.
    fn verified_samples(&self, _packet: &Packet<P>) -> Vec<Range<f64>> {
        Vec::new()
    }

    /// Takes in what an attempt found in the same samples, which may be nothing. Tells whether to go on.
    fn take_better(&self, packet: &mut Packet<P>, found: Vec<Packet<P>>, attempt: u32) -> bool;
}

/// The stretch of each channel that a packet comes from, cut to its track if it has one.
pub(super) fn stretches_of(origin: &Origin) -> Vec<Packet<Stretch>> {
    let channels: BTreeSet<usize> = origin.samples.iter().map(|stretch| stretch.channel).collect();
    let of_channel = |channel: usize| {
        let own: Vec<Stretch> =
            origin.samples.iter().filter(|stretch| stretch.channel == channel).cloned().collect();
        let (stretch, span) = match origin.track.as_deref() {
            Some(track) => {
                let joined = Stretch::joined(&own, track.samples_with_margin(), track.samples_per_cell)?;
                (joined.clone(), joined.first_sample()..joined.end())
            }
            None => (own.into_iter().next()?, origin.span.clone()),
        };
        Some(Packet { payload: stretch, origin: Origin { span, channel, ..Origin::default() } })
    };
    channels.into_iter().filter_map(of_channel).collect()
}

fn attempt<P: Payload>(judge: &dyn Judge<P>, packet: &Packet<P>, chain: &Chain) -> Result<Vec<Packet<P>>> {
    if let Some(burst) = &packet.origin.burst {
        return chain.run(Packet { payload: burst.clone(), origin: packet.origin.clone() });
    }
    let mut stretches = stretches_of(&packet.origin);
    let verified: std::sync::Arc<[_]> = judge.verified_samples(packet).into();
    stretches.iter_mut().for_each(|stretch| stretch.payload.verified = verified.clone());
    chain.run_all(stretches)
}

/// Runs each chain in turn on a packet's samples, for as long as the judge wants. Gives the number of attempts.
pub(crate) fn read_again<P: Payload>(
    judge: &dyn Judge<P>,
    packet: &mut Packet<P>,
    attempts: &[Chain],
) -> u32 {
    let has_samples = packet.origin.burst.is_some() || !packet.origin.samples.is_empty();
    let mut made = 0;
    for chain in attempts {
        if !has_samples || !judge.wants_more(packet) {
            break;
        }
        made += 1;
        // A chain that finds nothing fails, which is only one more attempt that did not serve.
        let found = attempt(judge, packet, chain).unwrap_or_default();
        if !judge.take_better(packet, found, made) {
            break;
        }
    }
    made
}
