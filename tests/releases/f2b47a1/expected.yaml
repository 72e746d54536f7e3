# Written by freeze.py. docs/releasing.md explains the stages.
frozen_at: 1797847989
journal_id: 07794f560232471f9c018861dda745a4
journal_records: 804
held_for_replay: 24
rows:
  dxt_event: {stored: 20, caught_up: 40, replayed: 40, finished: 60}
  dxt_ticket_1: {stored: 20, caught_up: 40, replayed: 40, finished: 60}
  dxt_ticket_2: {stored: 20, caught_up: 40, replayed: 40, finished: 60}
  dxt_ticket_3: {stored: 20, caught_up: 40, replayed: 40, finished: 60}
  dxt_ticket_4: {stored: 20, caught_up: 40, replayed: 40, finished: 60}
  ebm_session_created: {stored: 4, caught_up: 8, replayed: 16, finished: 18}
  ebm_session_ended: {stored: 2, caught_up: 8, replayed: 16, finished: 30}
  ebm_session_updated: {stored: 7, caught_up: 13, replayed: 26, finished: 40}
  ebm_stream_header: {stored: 2, caught_up: 4, replayed: 4, finished: 6}
  ebm_usage_reported: {stored: 7, caught_up: 11, replayed: 22, finished: 32}
  files: {stored: 7, caught_up: 14, replayed: 14, finished: 21}
  gpeh_file: {stored: 6, caught_up: 12, replayed: 12, finished: 18}
  gpeh_footer: {stored: 6, caught_up: 12, replayed: 12, finished: 18}
  gpeh_header: {stored: 2, caught_up: 4, replayed: 4, finished: 6}
  gpeh_internal_imsi: {stored: 8, caught_up: 16, replayed: 20, finished: 30}
  gpeh_internal_normal_release: {stored: 8, caught_up: 16, replayed: 19, finished: 29}
  gpeh_internal_system_release: {stored: 0, caught_up: 0, replayed: 1, finished: 1}
  gpeh_link: {stored: 4, caught_up: 8, replayed: 8, finished: 12}
  gpeh_message: {stored: 170, caught_up: 338, replayed: 338, finished: 508}
  gpeh_protocol: {stored: 12, caught_up: 24, replayed: 24, finished: 36}
  gpeh_recording: {stored: 2, caught_up: 4, replayed: 4, finished: 6}
  gpeh_ue_context: {stored: 54, caught_up: 108, replayed: 108, finished: 162}
  gpeh_undefined_event: {stored: 4, caught_up: 8, replayed: 8, finished: 8}
  ipdr_docsis_samis_type_1: {stored: 20, caught_up: 40, replayed: 40, finished: 60}
  ipdr_sp_session: {stored: 1, caught_up: 2, replayed: 2, finished: 3}
  ipdr_sp_template: {stored: 1, caught_up: 1, replayed: 1, finished: 1}
  rejects: {stored: 20, caught_up: 40, replayed: 40, finished: 40}
  ue_trace_connection: {stored: 2, caught_up: 4, replayed: 4, finished: 6}
  ue_trace_file: {stored: 1, caught_up: 2, replayed: 2, finished: 3}
  ue_trace_footer: {stored: 1, caught_up: 2, replayed: 2, finished: 3}
  ue_trace_header: {stored: 1, caught_up: 2, replayed: 2, finished: 3}
  ue_trace_message: {stored: 16, caught_up: 32, replayed: 32, finished: 48}
  ue_trace_protocol: {stored: 4, caught_up: 8, replayed: 8, finished: 12}
  ue_trace_recording: {stored: 1, caught_up: 2, replayed: 2, finished: 3}
