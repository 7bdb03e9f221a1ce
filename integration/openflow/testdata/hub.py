"""An os-ken application that forwards, and prints what its switch says."""

from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

UDP = {"eth_type": 0x0800, "ip_proto": 17}


def add_flow(switch, priority, port, **match):
    output = parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)
    apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [output])
    switch.send_msg(parser.OFPFlowMod(
        switch, priority=priority, match=parser.OFPMatch(**match),
        instructions=[apply]))


class Hub(app_manager.OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event):
        switch = event.msg.datapath
        add_flow(switch, 0, ofp.OFPP_CONTROLLER)
        add_flow(switch, 1, ofp.OFPP_NORMAL, **UDP)
        add_flow(switch, 2, ofp.OFPP_CONTROLLER, udp_dst=9, **UDP)
        hub.spawn(self.poll, switch)

    def poll(self, switch):
        while True:
            switch.send_msg(parser.OFPFlowStatsRequest(switch))
            hub.sleep(0.2)

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply, MAIN_DISPATCHER)
    def statistics(self, event):
        print(f"statistics of {len(event.msg.body)} flows", flush=True)

    @set_ev_cls(ofp_event.EventOFPFlowRemoved, MAIN_DISPATCHER)
    def removed(self, event):
        print("flow-removed", flush=True)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        message, port = event.msg, event.msg.match["in_port"]
        if port == 1:
            print(f"packet-in reason {message.reason} table {message.table_id}"
                  f" cookie {message.cookie} bytes {len(message.data)}",
                  flush=True)
        message.datapath.send_msg(parser.OFPPacketOut(
            message.datapath, ofp.OFP_NO_BUFFER, port,
            [parser.OFPActionOutput(ofp.OFPP_FLOOD)], message.data))
