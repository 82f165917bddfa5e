name: aldirany
