// ns-3's 802.11 PHY and MAC, with the strength of every signal given from outside.
#pragma once
#include "ns3/constant-position-mobility-model.h"
#include "ns3/core-module.h"
#include "ns3/propagation-delay-model.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/wifi-net-device.h"
#include "ns3/yans-wifi-channel.h"
#include "ns3/yans-wifi-helper.h"
#include "ns3/yans-wifi-phy.h"

using namespace ns3;

// How one node's frames reach another.
struct Signal {
  float mean_dbm;
  // The chance that a frame does not arrive at all.
  float loss;
};

class Medium : public PropagationLossModel {
 public:
  // `fading` is Nakagami's m, or 0. A signal of `busy_dbm` makes a radio hold back.
  Medium(unsigned nodes, const std::string& standard, double fading, double busy_dbm)
      : nodes_(nodes), fading_(fading), faintest_dbm_(std::min(busy_dbm, FAINTEST_DBM)), hearers_(nodes) {
    NodeContainer all(nodes);
    for (unsigned node = 0; node < nodes; node++) {
      // A loss model is told only the two positions, so a position is the node's number.
      auto place = CreateObject<ConstantPositionMobilityModel>();
      place->SetPosition(Vector(node, 0, 0));
      all.Get(node)->AggregateObject(place);
    }
    YansWifiPhyHelper phy;
    phy.SetChannel(CreateObject<YansWifiChannel>());
    phy.Set("CcaEdThreshold", DoubleValue(busy_dbm));
    phy.Set("CcaSensitivity", DoubleValue(busy_dbm));
    phy.Set("RxSensitivity", DoubleValue(faintest_dbm_));
    WifiHelper wifi;
    StringValue lowest("DsssRate1Mbps");
    if (standard == "802.11g") {
      wifi.SetStandard(WIFI_STANDARD_80211g);
      wifi.SetRemoteStationManager("ns3::MinstrelWifiManager", "NonUnicastMode", lowest);
    } else {
      wifi.SetStandard(WIFI_STANDARD_80211b);
      wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "NonUnicastMode", lowest, "DataMode",
                                   StringValue("DsssRate2Mbps"), "ControlMode", lowest);
    }
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    devices = wifi.Install(phy, mac, all);
  }

  // Takes a row for each sender, with an entry for each hearer.
  void SetSignals(const std::vector<Signal>& signals) {
    bool is_first = signals_.empty();
    signals_ = signals;
    double limit = faintest_dbm_ - (fading_ ? FADING_MARGIN_DB : 0);
    for (unsigned sender = 0; sender < nodes_; sender++) {
      std::vector<unsigned> hearers;
      for (unsigned hearer = 0; hearer < nodes_; hearer++) {
        if (hearer != sender && signals[sender * nodes_ + hearer].mean_dbm >= limit) hearers.push_back(hearer);
      }
      if (is_first || hearers != hearers_[sender]) Connect(sender, hearers);
    }
  }

  Ptr<WifiNetDevice> Device(unsigned node) const { return DynamicCast<WifiNetDevice>(devices.Get(node)); }

  NetDeviceContainer devices;

 private:
  // Fainter signals are left out, for speed. This is 9 dB below what a receiver needs.
  static constexpr double FAINTEST_DBM = -91;
  // Rayleigh fading lifts one frame in 20,000 by more.
  static constexpr double FADING_MARGIN_DB = 10;

  // ns-3 copies a frame for every radio on the sender's channel, however far away. So each sender
  // has a channel object of its own, which holds just those that it can reach.
  void Connect(unsigned sender, const std::vector<unsigned>& hearers) {
    auto phy = [&](unsigned node) { return DynamicCast<YansWifiPhy>(Device(node)->GetPhy()); };
    auto channel = CreateObject<YansWifiChannel>();
    channel->SetPropagationDelayModel(delay_);
    channel->SetPropagationLossModel(this);
    for (unsigned hearer : hearers) channel->Add(phy(hearer));
    phy(sender)->SetChannel(channel);
    hearers_[sender] = hearers;
  }

  double DoCalcRxPower(double, Ptr<MobilityModel> from, Ptr<MobilityModel> to) const override {
    Signal signal = signals_[unsigned(from->GetPosition().x) * nodes_ + unsigned(to->GetPosition().x)];
    if (signal.loss > 0 && uniform_->GetValue() < signal.loss) return -1000;
    // Under Nakagami fading, power has a gamma distribution.
    return signal.mean_dbm + (fading_ ? 10 * log10(gamma_->GetValue(fading_, 1 / fading_)) : 0);
  }

  int64_t DoAssignStreams(int64_t) override { return 0; }

  unsigned nodes_;
  double fading_, faintest_dbm_;
  std::vector<Signal> signals_;
  std::vector<std::vector<unsigned>> hearers_;
  Ptr<PropagationDelayModel> delay_ = CreateObject<ConstantSpeedPropagationDelayModel>();
  Ptr<UniformRandomVariable> uniform_ = CreateObject<UniformRandomVariable>();
  Ptr<GammaRandomVariable> gamma_ = CreateObject<GammaRandomVariable>();
};
