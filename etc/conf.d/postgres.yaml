# A database that several collectors can share. A password goes in as `password: {file: PATH}`.
# Take the # off the last line, and reload. All keys: ropewalk plugins show postgres
#{plugins: [postgres], sinks: {central: {type: postgres, url: "postgresql://ropewalk@db.example.net/records"}}}
