//! The detectors.

use std::time::Duration;

use anyhow::{Result, bail};
use tapeflow_blocks::detect::{
    DecisionFeedback, Npml, Pdnp, Pr4OrNpml, Program, RunLimited, Score, SoftNpml, Theory, Threshold, Viterbi,
};

use tapeflow_blocks::packet::Target;

use super::effort;
use crate::{BlockType, Mistake, Param, Role, Setup};

/// Refuses the target of the cells that the detector `kind` would get, unless that is PR4.
fn ensure_pr4(setup: &Setup, kind: &str) -> Result<()> {
    let target = setup.signal.target;
    if !target.is_pr4() {
        let words = format!("the detector `{kind}` cannot take cells with the target {target}");
        bail!(
            Mistake::new(words)
                .help("use --detector viterbi, or dfe, npml, soft or pdnp, which take any target")
        );
    }
    Ok(())
}

fn viterbi_in_theory(target: &Target, snr_db: f64) -> Option<f64> {
    Some(Theory::of(target).rate(snr_db))
}

fn pdnp(setup: &mut Setup) -> Result<Pdnp> {
    Ok(Pdnp::new(setup.get("states")?)?.within(setup.signal.runs).soft(setup.get("soft")?))
}

fn npml(setup: &Setup) -> Result<Npml> {
    with_states(setup, setup.get("states")?)
}

fn with_states(setup: &Setup, states: usize) -> Result<Npml> {
    Ok(Npml::new(states)?.within(setup.signal.runs))
}

fn program(setup: &mut Setup) -> Result<Program> {
    let command: String = setup.get("command")?;
    if !setup.site.allows_programs {
        let words = format!("the block `{}` would start a program: {}", setup.name, command.escape_debug());
        bail!(Mistake::new(words).help("pass --allow-programs if you trust it"));
    }
    Ok(Program::start(&command, Duration::from_secs_f64(setup.get("timeout")?))?.soft(setup.get("soft")?))
}

pub(super) fn blocks() -> Vec<BlockType> {
    let states = || {
        Param::integer("states", 8..=256, "a power of two. Each doubling adds a tap to the predictor")
            .default(32)
            .measuring("states", "")
    };
    vec![
        BlockType::stage("threshold", "A detector that judges each cell alone", |setup| {
            ensure_pr4(setup, "threshold")?;
            Ok(Threshold)
        })
        .role(Role::FOR_PR4)
        .with_pen(7)
        .in_theory(|_, snr_db| Some(Score::in_theory(snr_db)[0])),
        BlockType::stage("dfe", "A detector with decision feedback, which it learns", |_| {
            Ok(DecisionFeedback)
        })
        .with_pen(5),
        BlockType::stage("pr4", "The Viterbi detector for PR4", |setup| {
            ensure_pr4(setup, "pr4")?;
            Ok(RunLimited::pr4(setup.signal.runs))
        })
        .role(Role::FOR_PR4)
        .with_pen(0)
        .in_theory(viterbi_in_theory),
        BlockType::stage("epr4", "The Viterbi detector for EPR4", |setup| {
            if !setup.signal.target.fixed().is_some_and(|target| target.is_epr4()) {
                ensure_pr4(setup, "epr4")?;
            }
            Ok(RunLimited::epr4(setup.signal.runs))
        })
        .role(Role::FOR_PR4)
        .with_pen(4)
        // On PR4 it colours the noise.
        .in_theory(|target, snr_db| viterbi_in_theory(target, snr_db).filter(|_| target.is_epr4())),
        BlockType::stage("viterbi", "The Viterbi detector for the target that the cells have", |setup| {
            Ok(Viterbi::default().within(setup.signal.runs))
        })
        .role(Role::FOR_OTHER_TARGETS)
        .with_pen(6)
        .in_theory(viterbi_in_theory),
        BlockType::stage("npml", "The noise-predictive detector, which learns its predictor", |setup| {
            npml(setup)
        })
        .param(states())
        .with_pen(1),
        BlockType::stage("soft", "`npml` with a reliability for each bit (max-log BCJR)", |setup| {
            npml(setup).map(SoftNpml)
        })
        .param(states())
        .with_pen(3),
        BlockType::stage(
            "pdnp",
            "The detector with pattern-dependent noise prediction, for transition noise",
            pdnp,
        )
        .param(
            Param::integer("states", 8..=256, "a power of two. Each doubling adds a cell to the pattern")
                .default(64)
                .measuring("states", ""),
        )
        .param(Param::flag("soft", "gives a reliability for each bit (max-log BCJR)").default(false))
        .with_pen(2),
        BlockType::stage(
            "pr4_or_npml",
            "`pr4` where the cells are clean, and `npml` where they are noisy",
            |setup| {
                Ok(match setup.get::<String>("effort")?.as_str() {
                    "fast" => Pr4OrNpml::new(with_states(setup, 32)?, f32::NEG_INFINITY),
                    "normal" => Pr4OrNpml::new(with_states(setup, 32)?, setup.get("snr_db")?),
                    _ => Pr4OrNpml::new(with_states(setup, 128)?, setup.get::<f32>("snr_db")? + 2.0),
                })
            },
        )
        .param(
            Param::number(
                "snr_db",
                0.0..=60.0,
                "at the detector; below it, or 2 dB more at `max`, a packet is noisy",
            )
            .default(15),
        )
        .param(effort())
        .role(Role::SWITCH),
        BlockType::stage(
            "program",
            "A detector that is an outside program. It needs --allow-programs",
            program,
        )
        .param(Param::text("command", "the program and its arguments. No shell sees it"))
        .param(
            Param::flag("soft", "it answers with a 32-bit float for each cell: the LLR of a 1, in nats")
                .default(false),
        )
        .param(
            Param::number("timeout", 0.01..=86_400.0, "the seconds that it may take over a packet")
                .default(60),
        ),
    ]
}
