# A service that an executed sequence calls. A failure, or no answer within call_timeout, ends the sequence there.
string service   # a relative name is in the node's namespace
bool[<=1] value  # [true] or [false] calls a std_srvs/SetBool with it; empty calls a std_srvs/Trigger
