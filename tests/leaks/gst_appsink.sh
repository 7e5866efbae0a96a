#!/bin/sh
# Frames that nobody pulls wait in appsink's unbounded queue.
# reported: ros-drivers/gscam #63
# needs: gstreamer1.0-tools, gstreamer1.0-plugins-base (1.22)
# count: 400
# bounded: no, the queue still points to them
# explained: yes
exec gst-launch-1.0 -q videotestsrc num-buffers="$1" pattern=snow ! video/x-raw,format=I420,width=320,height=240 ! appsink sync=false wait-on-eos=false
