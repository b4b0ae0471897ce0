//! Relays that harm what they forward and lie about it, among radios that cannot overhear.

mod bounds;
mod cases;
mod run;
mod sites;
mod sweep;
